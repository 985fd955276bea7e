"""What the server and the clients must agree on for masked sums. No secret is handled here."""

from fedroot._wire.masks.fixed_point import OutOfRangeError, carry
from fedroot._wire.masks.groups import group_of, mask_groups, roster_fingerprint
from fedroot._wire.masks.layout import DIGITS, Layout, MaskedForm, SumError
from fedroot._wire.masks.terms import KEY_BYTES, MASK, OFFER, PEERS, PREFIXES, Terms
