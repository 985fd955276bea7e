"""Client operators G_i: losses of linear models, games, and wrappers for your own functions.

Any callable from an array to one of its shape is an operator. Those here also bring a resolvent
and a Jacobian where they exist, which lets every strategy use them at full speed.
"""

from fedroot.problems._checks import numbers
from fedroot.problems._games import Affine, QuadraticGame
from fedroot.problems._linear import (
    SVM,
    Columns,
    Huber,
    HuberLoss,
    LeastSquares,
    LinearModel,
    Logistic,
    LogisticLoss,
    PinballLoss,
    Quantile,
    RobustLogistic,
    Softmax,
    SquaredLoss,
    columns_of,
    federate,
    sigmoid,
)
from fedroot.problems._numerical import resolve
from fedroot.problems._rows import softmax
from fedroot.problems._worst_site import WorstSite, worst_site
from fedroot.problems._wrappers import from_fixed_point, from_saddle, from_variational_inequality

__all__ = [
    "SVM",
    "Affine",
    "Huber",
    "LeastSquares",
    "LinearModel",
    "Logistic",
    "QuadraticGame",
    "Quantile",
    "RobustLogistic",
    "Softmax",
    "federate",
    "from_fixed_point",
    "from_saddle",
    "from_variational_inequality",
    "worst_site",
]
