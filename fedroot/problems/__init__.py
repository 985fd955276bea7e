"""Client operators G_i: losses of linear models, games, and wrappers for your own functions.

Any callable from an array to one of its shape is an operator. Those here also bring a resolvent
and a Jacobian where they exist, which lets every strategy use them at full speed.
"""

from fedroot.problems._checks import numbers
from fedroot.problems._games import Affine, QuadraticGame
from fedroot.problems._linear.columns import Columns, columns_of
from fedroot.problems._linear.federate import federate
from fedroot.problems._linear.losses import LogisticLoss, SquaredLoss, sigmoid
from fedroot.problems._linear.models import SVM, LeastSquares, Logistic, Softmax
from fedroot.problems._linear.operator import LinearModel
from fedroot.problems._linear.robust import RobustLogistic
from fedroot.problems._numerical import resolve
from fedroot.problems._rows import softmax
from fedroot.problems._wrappers import from_fixed_point, from_saddle, from_variational_inequality

__all__ = [
    "SVM",
    "Affine",
    "LeastSquares",
    "LinearModel",
    "Logistic",
    "QuadraticGame",
    "RobustLogistic",
    "Softmax",
    "federate",
    "from_fixed_point",
    "from_saddle",
    "from_variational_inequality",
]
