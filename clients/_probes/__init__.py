"""Measurements of a client's operator, from which a strategy is chosen and its steps are set."""

from fedroot.clients._probes.inference import InferenceQueries
from fedroot.clients._probes.lipschitz import estimate as estimate_lipschitz
from fedroot.clients._probes.lipschitz import long_secant
from fedroot.clients._probes.queries import Queries
