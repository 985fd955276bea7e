"""The built-in linear models."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fedroot._errors import InputError
from fedroot._types import Matrix
from fedroot.problems import _checks
from fedroot.problems._linear.losses import (
    HingeLoss,
    HuberLoss,
    LogisticLoss,
    PinballLoss,
    SquaredLoss,
)
from fedroot.problems._linear.operator import LinearModel, LinearOperator
from fedroot.problems._rows import SoftmaxTotal, as_design
from fedroot.protocols import Loss


class FixedLossModel(LinearModel):
    """A `LinearModel` whose class names its loss."""

    _row_loss: ClassVar[Loss]

    def __init__(
        self,
        X: Matrix,
        y: ArrayLike,
        *,
        l2: float = 0.0,
        weight: float = 1.0,
        bias: bool = True,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            X,
            y,
            loss=self._row_loss,
            l2=l2,
            weight=weight,
            bias=bias,
            sample_weight=sample_weight,
            offset=offset,
        )


class Logistic(FixedLossModel):
    """The gradient of  weight · (mean log(1 + exp(−y(X w + b))) + (l2/2)‖w‖²)  in x = (w, b).

    X is dense or sparse, and y holds 0 and 1, or −1 and 1. With `bias=False`, x is w alone.

    >>> G = Logistic([[1.0], [-1.0]], [1, 0])
    >>> G(np.zeros(G.dimension))
    array([-0.5,  0. ])
    """

    _row_loss = LogisticLoss()


class LeastSquares(FixedLossModel):
    """The gradient of  weight · (mean ½(X w + b − y)² + (l2/2)‖w‖²)  in x = (w, b).

    The resolvent factorises once for each step size.

    >>> LeastSquares([[2.0]], [5.0], bias=False).resolvent(np.zeros(1), 1.0)
    array([2.])
    """

    _row_loss = SquaredLoss()


class Softmax(LinearOperator):
    """The gradient of  weight · (mean cross-entropy of softmax(W X + b) + (l2/2)‖W‖²).

    y holds class indexes from 0. `classes` counts those of all clients, since one client may lack
    some. `x.reshape(classes, -1)` has one row per class, with the bias last.

    >>> Softmax([[1.0], [2.0]], [0, 2], classes=3).dimension
    6
    """

    def __init__(
        self,
        X: Matrix,
        y: ArrayLike,
        *,
        classes: int,
        l2: float = 0.0,
        weight: float = 1.0,
        bias: bool = True,
        sample_weight: ArrayLike | None = None,
    ) -> None:
        if not isinstance(classes, int | np.integer) or classes < 2:
            raise InputError(f"classes must be the number of classes, 2 or more, not {classes}.")
        self.classes = int(classes)
        design = as_design(X, bool(bias))
        labels = _checks.numbers("y", y, (design.rows,))
        if (wrong := labels[~np.isin(labels, np.arange(self.classes))]).size:
            raise InputError(
                f"y must hold class indexes from 0 to {self.classes - 1}, not {wrong[0]:g}."
            )
        weights = _checks.row_weights(sample_weight, design.rows)
        total = SoftmaxTotal(labels.astype(int), self.classes, weights)
        super().__init__(design, total, l2, weight, bias)


class SVM(FixedLossModel):
    """The subdifferential of  weight · (mean max(0, 1 − y(X w + b)) + (l2/2)‖w‖²)  in x = (w, b).

    It is set-valued: a call gives one subgradient, so only FedNewton, AcFedDR and FedDR take
    it. y holds 0 and 1, or −1 and 1.

    >>> SVM([[2.0]], [1], bias=False).resolvent(np.zeros(1), 10.0).round(12)
    array([0.5])
    """

    set_valued = True
    _row_loss = HingeLoss()


class Huber(LinearModel):
    """The gradient of  weight · (mean huber(X w + b − y) + (l2/2)‖w‖²)  in x = (w, b).

    An error counts as in least squares up to `delta`, which is in the units of y, and linearly
    beyond it, so that outliers have little pull. The loss is SciPy's `special.huber`.

    >>> Huber([[1.0]], [100.0], delta=2.0, bias=False)(np.zeros(1))
    array([-2.])
    """

    def __init__(
        self,
        X: Matrix,
        y: ArrayLike,
        *,
        delta: float = 1.35,
        l2: float = 0.0,
        weight: float = 1.0,
        bias: bool = True,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            X,
            y,
            loss=HuberLoss(delta),
            l2=l2,
            weight=weight,
            bias=bias,
            sample_weight=sample_weight,
            offset=offset,
        )


class Quantile(LinearModel):
    """The subdifferential of  weight · (mean pinball(X w + b − y) + (l2/2)‖w‖²)  in x = (w, b).

    The fitted score is that `quantile` of y, by default the median. Like `SVM`, it is set-valued.

    >>> Quantile([[1.0]], [5.0], quantile=0.9, bias=False).resolvent(np.zeros(1), 1.0).round(12)
    array([0.9])
    """

    set_valued = True

    def __init__(
        self,
        X: Matrix,
        y: ArrayLike,
        *,
        quantile: float = 0.5,
        l2: float = 0.0,
        weight: float = 1.0,
        bias: bool = True,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            X,
            y,
            loss=PinballLoss(quantile),
            l2=l2,
            weight=weight,
            bias=bias,
            sample_weight=sample_weight,
            offset=offset,
        )
