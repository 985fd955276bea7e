"""What every rule gets: cohorts, messages, the fault rules, sums and checkpoints."""

from fedroot.strategies._runtime.cohort_grid import FIRST_NODE, CohortGrid
from fedroot.strategies._runtime.driver import Driver, starting_point
from fedroot.strategies._runtime.exchanges import Exchanges, Patience, operator_error
from fedroot.strategies._runtime.federation import Federation
from fedroot.strategies._runtime.flower import PRIVACY_WRAPPERS, FlowerRounds, wrapper_refusal
from fedroot.strategies._runtime.grid_transport import GridTransport
from fedroot.strategies._runtime.masking import MaskedTransport
from fedroot.strategies._runtime.passes import Pass
from fedroot.strategies._runtime.roster import Roster
from fedroot.strategies._runtime.rule import Rule, Wrapper, innermost
from fedroot.strategies._runtime.sampling import (
    SAMPLINGS,
    GroupSampler,
    Sampler,
    ShuffleSampler,
    WeightedSampler,
)
from fedroot.strategies._runtime.traits import Traits, traits_from
from fedroot.strategies._runtime.transport import Answers, Call, Transport
