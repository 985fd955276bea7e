"""FedNewton's safeguard at a client: where to linearise next, and what curvature to claim."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fedroot._errors import NotFiniteError
from fedroot._linearised import cholesky, crossing, factorise, is_symmetric, unpack
from fedroot._types import Array
from fedroot._wire import NewtonStep

# From one model to the next, curvature falls to no less than this share, in any direction.
_MEMORY = 0.04
# Model errors, relative to the change in G. Up to the first, the Jacobian is kept. Beyond the
# second, the client does not take the server's point on trust.
_GOOD = 1e-3
_POOR = 0.1
# The local problem: at most so many Newton steps, until one gains only this share of the whole.
_LOCAL_STEPS = 8
_SMALL_GAIN = 1e-3
# Where a step left less than this share of the curvature, the client goes on by a share of it.
_FLATTENED = 0.5
_AHEAD = 0.5


class Differentiable(Protocol):
    dtype: np.dtype

    def __call__(self, x: Array) -> Array: ...

    def attempt(self, x: Array) -> Array | None: ...

    def jacobian(self, x: Array) -> Array: ...


@dataclass(frozen=True)
class Model:
    """x ↦ value + H(x − point), where value = G(point)."""

    point: Array
    value: Array
    H: Array

    def __call__(self, x: Array) -> Array:
        return self.value + self.H @ (x - self.point)


def linearise(G: Differentiable, x: Array) -> Model:
    return Model(x, G(x).astype(np.float64, copy=False), _jacobian(G, x))


@dataclass(frozen=True)
class Renewal:
    model: Model
    unfit: bool = False  # Whether the old model's error at the server's point calls for a new H.
    poor: bool = False  # Whether it was far off.
    overshot: bool = False  # Whether its error would undo more than half of the step there.


def renew(G: Differentiable, old: Model, request: NewtonStep) -> Renewal:
    """The next model. It has the very same H if that is to be kept."""
    renewal = _renew(G, old, request)
    if request.renew is None or bool(request.renew) == renewal.unfit:
        return renewal
    H = _jacobian(G, renewal.model.point) if request.renew else old.H
    return replace(renewal, model=replace(renewal.model, H=H))


def _renew(G: Differentiable, old: Model, request: NewtonStep) -> Renewal:
    x, symmetric = request.x.astype(np.float64), request.triangle
    try:
        value = G(x).astype(np.float64, copy=False)
    except NotFiniteError as error:
        # T's resolvent may put x on a pole, as that of log x at 0.
        if not error.pole or (inside := _short_of(G, old, x)) is None:
            raise
        return Renewal(inside, unfit=True, poor=True, overshot=True)
    misfit = _model_error(old, x, value, symmetric, G.dtype)
    if misfit <= _GOOD:
        return Renewal(Model(x, value, old.H))
    symmetric = symmetric or is_symmetric(old.H)
    if misfit <= _POOR:
        model, overshot = Model(x, value, _jacobian(G, x)), False
    else:
        # Unless told otherwise, take the other clients to be like this one.
        told = request.stiffness
        total = request.clients * (old.H if told is None else unpack(told, x.size))
        step, problem = x - old.point, _LocalProblem(G, x, value, -old(x), total - old.H)
        overshot = bool(step @ (value - old(x)) > abs(step @ total @ step))
        model = problem.solve(old, _LOCAL_STEPS if symmetric and told is not None else 0)
        if symmetric:
            model = _look_ahead(G, old, model)
    H = _remember(model.H, old.H, symmetric)
    return Renewal(Model(model.point, model.value, H), True, misfit > _POOR, overshot)


def _short_of(G: Differentiable, old: Model, x: Array) -> Model | None:
    """G linearised most of the way to a point where it is infinite."""
    point = x + 0.1 * (old.point - x)
    value = G.attempt(point)
    return None if value is None else Model(point, value, _jacobian(G, point))


def _jacobian(G: Differentiable, x: Array) -> Array:
    return G.jacobian(x).astype(np.float64, copy=False)


def _model_error(old: Model, x: Array, value: Array, symmetric: bool, dtype: np.dtype) -> float:
    """The model's error at x, less rounding, relative to the change in G. It is at most 1."""
    step, predicted = x - old.point, old(x)
    sizes = np.abs(old.H) @ (np.abs(x) + np.abs(old.point)) + np.abs(value) + np.abs(old.value)
    noise = 16 * float(np.finfo(dtype).eps) * sizes
    error = np.maximum(np.abs(value - predicted) - noise, 0.0)
    if not error.any():
        return 0.0
    change = np.abs(predicted - old.value) + error
    if not symmetric:
        return float(np.linalg.norm(error) / np.linalg.norm(change))
    # Each term pairs a coordinate of G with its own step, so that the units cancel.
    along = abs(step @ (np.sign(value - predicted) * error))
    return float(
        max(
            along / (abs(step @ (predicted - old.value)) + along + 1e-300),
            np.abs(step) @ error / (np.abs(step) @ change + 1e-300),
        )
    )


class _LocalProblem:
    """G(y) + force + others·(y − x) = 0: the whole problem, with only this client's part exact."""

    def __init__(
        self, G: Differentiable, x: Array, value: Array, force: Array, others: Array
    ) -> None:
        self.G, self.x, self.value, self.force, self.others = G, x, value, force, others

    def solve(self, old: Model, steps: int) -> Model:
        """G linearised at a rough root: the one on the way to x, improved by Newton steps."""
        model = self._search(old, self.x)
        for _ in range(steps):
            matrix, residual = self.others + model.H, model.value + self._rest(model.point)
            scale = np.abs(matrix.diagonal()) + np.abs(old.H.diagonal())
            scale[scale < 1e-200] = 1.0
            step = -factorise(matrix, 1e-13 * scale, scale, True)(residual)
            gained = (model.point - old.point) @ (model.value - old.value)
            if -(step @ residual) <= _SMALL_GAIN * gained:
                break
            model = self._search(model, model.point + step)
        return model

    def _rest(self, y: Array) -> Array:
        return self.force + self.others @ (y - self.x)

    def _search(self, start: Model, target: Array) -> Model:
        """G linearised at the root along the segment to `target`."""
        y, step = start.point, target - start.point
        rest, growth = float(step @ self._rest(y)), max(float(step @ self.others @ step), 0.0)
        values = {
            0.0: start.value,
            1.0: self.value if target is self.x else self.G.attempt(target),
        }

        def slope(t: float) -> float:
            if t not in values:
                values[t] = self.G.attempt(y + t * step)
            found = values[t]
            return math.inf if found is None else float(step @ found) + rest + t * growth

        t = crossing(slope, slope(0.0), 0.005) if slope(0.0) < 0 else float(slope(1.0) < math.inf)
        point, value = target if t == 1 else y + t * step, values[t]
        assert value is not None
        return Model(point, value, _jacobian(self.G, point))


def _look_ahead(G: Differentiable, old: Model, new: Model) -> Model:
    """Linearise farther on where G flattens out, since Newton's steps fall short on such a tail."""
    step = new.point - old.point
    if 0 <= step @ new.H @ step < _FLATTENED * (step @ old.H @ step):
        point = new.point + _AHEAD * step
        if (value := G.attempt(point)) is not None and step @ value < 0:
            return Model(point, value, _jacobian(G, point))
    return new


def _remember(jacobian: Array, old: Array, symmetric: bool) -> Array:
    """The Jacobian, raised to a share of the old H along directions where it fell below that."""
    new = jacobian
    if not symmetric:
        new, old = (jacobian + jacobian.T) / 2, (old + old.T) / 2
    floor = _MEMORY * old
    slack = 1e-12 * (np.abs(new.diagonal()) + np.abs(floor.diagonal())) + 1e-200
    if cholesky(new - floor, slack) is not None:
        return jacobian
    if (lower := cholesky(new + floor, slack)) is None:
        return jacobian  # G is not monotone here.
    from scipy.linalg.blas import dtrsm

    # For numbers, new + floor²/(new + floor) is a smooth maximum of the two.
    half = dtrsm(1.0, lower, floor, lower=True)
    return jacobian + half.T @ half
