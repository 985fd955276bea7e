"""The search for a strategy's parameters, which every strategy gets alike."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.experiments._tuning.search import nelder_mead
    from fedroot.experiments._tuning.spaces import free_axes
    from fedroot.experiments._tuning.trials import SEED_OFFSET, settled, tuned, with_tuning

TRIALS = 30  # For each strategy, unless the user says otherwise.
__getattr__ = front_door(__name__)
