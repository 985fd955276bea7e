"""Linear models: the operator for any loss of a row's score, and the built-in ones."""

from fedroot.problems._linear.columns import Columns, columns_of
from fedroot.problems._linear.losses import (
    HuberLoss,
    LogisticLoss,
    PinballLoss,
    SquaredLoss,
    sigmoid,
)
from fedroot.problems._linear.models import SVM, Huber, LeastSquares, Logistic, Quantile, Softmax
from fedroot.problems._linear.operator import LinearModel, Rounded
from fedroot.problems._linear.robust import RobustLogistic
from fedroot.problems._linear.shards import federate
