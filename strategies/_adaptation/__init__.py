"""How parameters that a user leaves out are chosen, and the wrappers that adapt them in a run."""

from fedroot.strategies._adaptation.decay import Decay
from fedroot.strategies._adaptation.fallback import FIELDS as FALLBACK_FIELDS
from fedroot.strategies._adaptation.fallback import Fallback, Pace, Successor
from fedroot.strategies._adaptation.metric import (
    CAUTIOUS,
    MetricChoice,
    MetricOption,
    centred,
    metric_of,
)
from fedroot.strategies._adaptation.presets import check_preset
from fedroot.strategies._adaptation.splitting_parameters import SplittingParameters
from fedroot.strategies._adaptation.step_control import StepControl, first_fedog_parameters
