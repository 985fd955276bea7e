"""A client's half of masked sums: its keys, and the masks that it puts on its replies."""

from fedroot.clients._masking.keyrings import SimulatedKeyring, SiteKeyring
from fedroot.clients._masking.responder import MaskingResponder, answer_masked, is_masked
