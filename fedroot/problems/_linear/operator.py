"""Linear models: the gradient of a client's mean loss, and its resolvent."""

import warnings
from collections.abc import Callable
from functools import cached_property
from types import MethodType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fedroot._types import Array, Indexes, Matrix, Payload
from fedroot.problems import _checks
from fedroot.problems._cache import Cache
from fedroot.problems._proximal import Subspace, Systems, minimum
from fedroot.problems._rows import (
    Design,
    PiecewiseTotal,
    ScoreTotal,
    Total,
    as_design,
    can_round,
    round_loss,
)
from fedroot.protocols import Loss


class _unless_set_valued:
    """A method that a set-valued operator lacks, so that the strategies do not find it."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self.method, self.__doc__ = method, method.__doc__

    def __get__(self, operator: Any, owner: type | None = None) -> Callable[..., Any]:
        if operator is None:
            return self.method
        if operator.set_valued:
            raise AttributeError(f"A loss with kinks has no {self.method.__name__}.")
        return MethodType(self.method, operator)


class Rounded(NamedTuple):
    """An operator with kinks, linearised for an interior-point method. See `_rows.barrier`."""

    value: Array
    jacobian: Array
    objective: float
    slack: float
    gap: float
    duals: Array


class LinearOperator:
    """G(x) = weight · ∇(mean loss + (l2/2)‖w‖²), where x is the weights w and then the bias."""

    symmetric = True
    monotone = True
    set_valued = False

    def __init__(self, design: Design, loss: Total, l2: float, weight: float, bias: bool) -> None:
        self.l2, self.weight = _checks.strengths(l2, weight)
        self._design, self._loss, self._bias = design, loss, bool(bias)
        self._shape = (*loss.shape, design.columns)
        self.rows, self.dimension = design.rows, int(np.prod(self._shape))
        if isinstance(loss, PiecewiseTotal):
            self.set_valued = True
        self._cache = Cache()

    def _weights(self, x: Array) -> Array:
        return _checks.point(x, self.dimension).reshape(self._shape)

    def _ridge(self, weights: Array) -> Array:
        """The penalty's gradient."""
        gradient = self.weight * self.l2 * weights
        if self._bias:
            gradient[..., -1] = 0
        return gradient

    def _gradient(self, weights: Array, total: Array, rows: int) -> Array:
        total *= self.weight / rows
        if self.l2:
            total += self._ridge(weights)
        return total.ravel()

    def __call__(self, x: Array) -> Array:
        weights = self._weights(x)
        slopes = self._loss.slopes(self._design.scores(weights))
        return self._gradient(weights, self._design.combine(slopes), self.rows)

    def batch(self, x: Array, indexes: Indexes) -> Array:
        """G(x) with the mean taken over these rows only."""
        weights = self._weights(x)
        scores, combine = self._design.minibatch(indexes)
        slopes = self._loss.slopes(scores(weights), indexes)
        return self._gradient(weights, combine(slopes), len(indexes))

    def objective(self, x: Array) -> float:
        """weight · (mean loss + (l2/2)‖w‖²)."""
        weights = self._weights(x)
        loss = self._loss.total(self._design.scores(weights)) * self.weight / self.rows
        return loss + float(np.vdot(weights, self._ridge(weights))) / 2

    def resolvent(self, v: Array, step: float) -> Array:
        """The x with v ∈ x + step·G(x), to rounding error."""
        return self.resolvent_from(v, step, v)

    def resolvent_from(self, v: Array, step: float, start: Array) -> Array:
        """The resolvent, found sooner if `start` is near it."""
        return self._resolvent_with(v, step, start, {})

    def _resolvent_with(self, v: Array, step: float, start: Array, memory: Payload) -> Array:
        """The same, leaving hints for the next call in `memory`, such as a client's state."""
        center, start = self._weights(v), self._weights(start)
        return self._resolve(self._loss, center, step, start, memory).ravel()

    def _subspace(self, step: float) -> tuple[Any, Array]:
        """The unknowns that the rows can see, and how stiffly a resolvent holds each."""
        space = self._cache.fetch("subspace", lambda: Subspace(self._design, self._bias))
        ridge = self._ridge(np.ones(space.design.columns))
        return space, (1 / step + ridge) * self.rows / self.weight

    def _resolve(
        self, loss: Total, center: Array, step: float, start: Array, memory: Payload
    ) -> Array:
        if step == 0 or not np.isfinite(center).all():
            return center.copy()
        center = center / (1 + step * self._ridge(np.ones(self._design.columns)))
        space, m = self._subspace(step)
        design, target = space.design, space.restrict(center)
        systems = Systems(design, memory)
        with np.errstate(all="ignore"):
            x, done = minimum(systems, loss, m, target, space.restrict(start))
        if not done:
            warnings.warn(
                f"A client's resolvent stopped short of full accuracy at step {step:.0e}. "
                "Scale the features, or lower the step.",
                RuntimeWarning,
                stacklevel=3,
            )
        return space.replace(center, x)

    @_unless_set_valued
    def jacobian(self, x: Array) -> Array:
        """The objective's Hessian, dense."""
        return self._hessian(self._loss.curvature(self._design.scores(self._weights(x))))

    @property
    def _roundable(self) -> bool:
        return can_round(self._loss)

    def _rounded(self, x: Array, width: float | None, duals: Array | None) -> Rounded:
        """For a loss with kinks: G near x, with the kinks rounded over a width of the scores."""
        assert isinstance(self._loss, ScoreTotal)
        weights, share = self._weights(x), self.weight / self.rows
        rows = round_loss(self._loss, self._design.scores(weights), width, duals)
        return Rounded(
            value=self._gradient(weights, self._design.combine(rows.slopes), self.rows),
            jacobian=self._hessian(rows.curvature),
            objective=share * rows.total + float(np.vdot(weights, self._ridge(weights))) / 2,
            slack=self.weight * rows.slack,
            gap=share * rows.gap,
            duals=rows.duals,
        )

    def _hessian(self, curvature: Array) -> Array:
        hessian = self._loss.hessian(self._design, curvature)
        hessian *= self.weight / self.rows
        hessian.flat[:: self.dimension + 1] += self._ridge(np.ones(self._shape)).ravel()
        return hessian

    @cached_property
    def lipschitz(self) -> float | None:
        """A bound on ‖G(x) − G(y)‖ / ‖x − y‖, if the loss's curvature has one."""
        if self._loss.bound is None:
            return None
        return self.weight * (self._loss.bound * self._design.squared_norm() / self.rows + self.l2)


class LinearModel(LinearOperator):
    """The gradient of  weight · (mean loss(X w + b, y) + (l2/2)‖w‖²)  in x = (w, b), for any loss.

    `loss` is a `fedroot.protocols.Loss`, and X is dense or sparse. With `bias=False`, x is w alone.
    `offset` is added to each row's score. `sample_weight` multiplies each row's loss, and the mean
    still divides by the number of rows, so that the clients' operators add up to the pooled one.

    >>> class Exponential:
    ...     def value(self, z, y): return np.exp(-y * z)
    ...     def derivative(self, z, y): return -y * np.exp(-y * z)
    ...     def second_derivative(self, z, y): return np.exp(-y * z)
    >>> G = LinearModel([[1.0], [-1.0]], [1, -1], loss=Exponential())
    >>> G(np.zeros(2))
    array([-1.,  0.])
    """

    def __init__(
        self,
        X: Matrix,
        y: ArrayLike,
        *,
        loss: Loss,
        l2: float = 0.0,
        weight: float = 1.0,
        bias: bool = True,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> None:
        design = as_design(X, bool(bias))
        targets = _checks.targets(loss, y, design.rows)
        weights = _checks.row_weights(sample_weight, design.rows)
        shifts = (
            None if offset is None else _checks.numbers("offset", offset, (design.rows,)).copy()
        )
        total = PiecewiseTotal if hasattr(loss, "kinks") else ScoreTotal
        super().__init__(design, total(loss, targets, weights, shifts), l2, weight, bias)
