"""The models of a formula, and the sums over a site's rows from which their inference comes."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot._models._regression.base import Regression
    from fedroot._models._regression.losses import GammaLoss, PoissonLoss, exp
    from fedroot._models._regression.partial_likelihood import risk_spans

__getattr__ = front_door(__name__)
