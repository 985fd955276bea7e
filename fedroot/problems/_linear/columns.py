"""What a linear model tells of its columns, and the model in a metric that is made from that."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fedroot._linearised import Metric
from fedroot._types import Array
from fedroot.problems._cache import Cache
from fedroot.problems._linear.operator import LinearOperator
from fedroot.problems._proximal import ReducedSpace
from fedroot.problems._rows import SparseDesign, centred

# A subclass that changes one of these is no longer told by its rows and its loss alone.
_DEFINING = "__call__ batch objective jacobian resolvent resolvent_from _resolvent_with _ridge"


def columns_of(operator: Any) -> "Columns | None":
    """The view of a plain linear model. Any other operator has none."""
    kind = type(operator)
    if not issubclass(kind, LinearOperator):
        return None
    for name in _DEFINING.split():
        if name in vars(operator) or getattr(kind, name) is not getattr(LinearOperator, name):
            return None
    return Columns(operator)


class _Derivatives(NamedTuple):
    """Of the loss without its penalty, so that the entries of unused columns are zero."""

    gradient: Array
    diagonal: Array  # Of the Hessian.
    bias_column: Array  # Of each output's own block of the Hessian.


class Columns:
    """Sums over a linear model's rows. Like G, each is `weight` times a mean."""

    def __init__(self, operator: LinearOperator) -> None:
        self._operator, self._design, self._loss = operator, operator._design, operator._loss
        self.outputs, self.bias = operator.dimension // self._design.columns, operator._bias
        self.ridge = operator.weight * operator.l2
        self._share = operator.weight / operator.rows

    def moments(self, about: Array) -> tuple[float, Array, Array, Array]:
        """Of 1, d, d² and |d| for the entries d less `about`, times the loss's usual curvature."""
        A, loss = self._design.A, self._loss
        weights = loss.weighted(np.ones(self._design.rows))
        curvature = loss.bound / weights.max() if loss.bound else 1.0
        weights = self._share * curvature * weights
        if not isinstance(self._design, SparseDesign):
            gaps = A - about
            return weights.sum(), weights @ gaps, weights @ np.square(gaps), weights @ np.abs(gaps)
        gaps, spread = A.data - about[A.indices], np.repeat(weights, np.diff(A.indptr))
        absent = weights.sum() - np.bincount(A.indices, spread, about.size)
        absent[np.bincount(A.indices, minlength=about.size) == len(weights)] = 0.0
        first, second, absolute = (
            np.bincount(A.indices, spread * power(gaps), about.size) + absent * power(-about)
            for power in (np.positive, np.square, np.abs)
        )
        return weights.sum(), first, second, absolute

    def derivatives(self, x: Array) -> _Derivatives:
        design, loss = self._design, self._loss
        scores = design.scores(self._operator._weights(x))
        curvature = self._share * loss.diagonal(loss.curvature(scores))
        gradient = design.combine(self._share * loss.slopes(scores))
        diagonal, bias_column = design.squares().combine(curvature), design.combine(curvature)
        return _Derivatives(gradient.ravel(), diagonal.ravel(), bias_column.ravel())

    def in_metric(self, metric: Metric, key: str) -> LinearOperator:
        """The operator z ↦ PᵀG(Pz). `key` names the metric, so that the rows are centred once."""
        operator = self._operator
        return operator._cache.fetch(("metric", key), lambda: _InMetric(operator, metric))


class _InMetric(LinearOperator):
    """The same loss on centred and scaled rows. The penalty then differs from column to column."""

    def __init__(self, plain: LinearOperator, metric: Metric) -> None:
        design = centred(plain._design, metric.means, metric.scales)
        super().__init__(design, plain._loss, plain.l2, plain.weight, plain._bias)
        self._strengths = plain._ridge(np.ones(design.columns)) / metric.scales**2
        self._space = Cache()
        self.nbytes = design.nbytes + self._strengths.nbytes

    def _ridge(self, weights: Array) -> Array:
        return self._strengths * weights

    def _subspace(self, step: float) -> tuple[Any, Array]:
        if (held := self._space.get("space")) is None or held[0] != step:
            m = (1 / step + self._strengths) * self.rows / self.weight
            held = self._space.put("space", (step, ReducedSpace(self._design, m, self._bias)))
        return held[1], held[1].stiffness

    @cached_property
    def lipschitz(self) -> float | None:
        if self._loss.bound is None:
            return None
        steepest = self._loss.bound * self._design.squared_norm() * self.weight / self.rows
        return steepest + float(self._strengths.max())
