"""The resolvent of any operator, gradient or not, from its values alone."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from fedroot._errors import NotFiniteError, OperatorError
from fedroot._types import Array, Operator
from fedroot.problems._jumps import resolve_across_jumps

_LARGEST_JACOBIAN = 2000
# Up to this dimension, differences give the whole Jacobian for about the cost of GMRES.
_LARGEST_DIFFERENCED = 12


def resolve(
    G: Operator, v: Array, step: float, start: Array | None = None, box: Array | None = None
) -> Array:
    """The x with x + step·G(x) = v, as accurate as G's values allow.

    Newton's method uses `G.jacobian` if there is one, and otherwise differences of G inside GMRES.
    If it stalls, the answer is followed from step 0, where it is known, up to `step`. G may be NaN
    outside its domain, as a logarithm is, provided that the answer lies inside. If G is
    monotone, it may also jump.

    `box` holds lower and upper bounds. G is then called only between them, and the answer is that
    for G plus their normal cone: the projection Pu of the u with u + step·G(Pu) = v.
    """
    v = np.asarray(v, dtype=float)
    if step == 0 or not np.isfinite(v).all():
        return v.copy()
    equation, target = _Equation(G, v.shape, box), v.ravel()
    x = target if start is None else np.asarray(start, dtype=float).ravel()
    with np.errstate(all="ignore"):
        first = next((y for y in _starts(x, target) if np.isfinite(equation.value(y)).all()), None)
        answer = None if first is None else _solve(equation, target, step, first)
    if answer is None:
        if equation.failures:
            raise equation.failures[0]
        raise OperatorError(
            f"Found no x with x + {step:g}·G(x) = v: G is probably not monotone. "
            "Give it a resolvent(v, step) method, lower the step, or use FedOG."
        )
    return equation.inside(answer).reshape(v.shape).copy()


def _starts(guess: Array, v: Array) -> Iterator[Array]:
    """Points that may lie in G's domain. A guess that was projected is often on its edge."""
    yield guess
    yield v
    yield 2 * guess - v  # For a client's first resolvent, this is where the run began.
    yield np.where(guess == 0, 1e-3 * (np.abs(guess).max() or 1.0), guess)


def _solve(equation: "_Equation", v: Array, step: float, start: Array) -> Array | None:
    x, done = equation.newton(v, step, start)
    if done:
        return x
    jumps = _jumps(equation, v, step, x)
    if jumps and (answer := resolve_across_jumps(equation.value, v, step, x)) is not None:
        return answer
    # The differences may have been too coarse for tiny units, or too fine for an operator that
    # works in single precision inside.
    if 0 < (size := float(np.linalg.norm(x))) < 1e-3:
        finer = replace(equation, unit=size)
        if (attempt := finer.newton(v, step, x))[1]:
            return attempt[0]
    x, done = replace(equation, epsilon=float(np.finfo(np.float32).eps)).newton(v, step, x)
    if done:
        return equation.newton(v, step, x)[0]
    # x solves x + t·step·G(x) = t·v + (1 − t)·start at t = reached.
    x, reached, stride = start, 0.0, 1e-3
    for _ in range(100):
        t = min(1.0, reached + stride)
        answer, done = equation.newton(t * v + (1 - t) * start, t * step, x)
        if done and t == 1:
            return answer
        x, reached, stride = (answer, t, 4 * stride) if done else (x, reached, (t - reached) / 8)
        if stride <= 1e-4 * reached:
            break
    return resolve_across_jumps(equation.value, v, step, start)


def _jumps(equation: "_Equation", v: Array, step: float, x: Array) -> bool:
    """Whether the residual turns at a jump of G, on the way that it points from x."""
    direction = v - x - step * equation.value(x)

    def slope(t: float) -> float:
        y = x + t * direction
        return float(direction @ (y + step * equation.value(y) - v))

    low, high, start = 0.0, 1.0, slope(0.0)
    # An operator that works in single precision inside has jumps too, but tiny ones.
    if not np.linalg.norm(direction) > 1e-4 * (np.linalg.norm(x) + np.linalg.norm(v)):
        return False
    for _ in range(45):
        middle = (low + high) / 2
        low, high = (middle, high) if slope(middle) < 0 else (low, middle)
    return slope(high) - slope(low) > -1e-2 * start


@dataclass
class _Equation:
    """x + step·G(x) = v, in flat float64 vectors."""

    G: Operator
    shape: tuple[int, ...]
    box: Array | None
    # The relative error of G's values, and the length over which G is taken to vary near zero.
    epsilon: float = float(np.finfo(float).eps)
    unit: float = 1.0
    # The first time that G was not finite, if it was. Copies of the equation share the list.
    failures: list[NotFiniteError] = field(default_factory=list)

    def inside(self, x: Array) -> Array:
        return x if self.box is None else np.minimum(np.maximum(x, self.box[0]), self.box[1])

    def value(self, x: Array) -> Array:
        """G(x), or NaN outside its domain, from where Newton's method backtracks."""
        try:
            value = np.asarray(self.G(self.inside(x).reshape(self.shape).copy()))
            if value.shape != self.shape:
                raise OperatorError(f"The operator returned shape {value.shape}, not {self.shape}.")
            if not np.isfinite(value).all():
                raise NotFiniteError("The operator returned NaN or infinite values.")
        except NotFiniteError as error:
            self.failures[:] = self.failures or [error]
            return np.full(x.size, np.nan)
        if value.dtype.kind == "f":
            self.epsilon = max(self.epsilon, float(np.finfo(value.dtype).eps))
        return value.astype(float).ravel()

    def _derivative(self, x: Array, value: Array) -> Callable[[Array], Array]:
        spacing = np.sqrt(self.epsilon) * (self.unit + np.linalg.norm(x))

        def along(u: Array) -> Array:
            h = spacing / (np.linalg.norm(u) or 1.0)
            slope = (self.value(x + h * u) - value) / h
            return slope if np.isfinite(slope).all() else (value - self.value(x - h * u)) / h

        return along

    def _direction(self, x: Array, value: Array, step: float, residual: Array) -> Array:
        along, size = self._derivative(x, value), x.size
        if hasattr(self.G, "jacobian") and size <= _LARGEST_JACOBIAN:
            jacobian = self.G.jacobian(self.inside(x).reshape(self.shape).copy())
            jacobian = jacobian.toarray() if hasattr(jacobian, "toarray") else np.asarray(jacobian)
            if jacobian.size != size**2:
                raise OperatorError(f"The Jacobian has shape {jacobian.shape}, not {(size, size)}.")
            jacobian = jacobian.reshape(size, size) * (self.inside(x) == x)
        elif size <= _LARGEST_DIFFERENCED:
            jacobian = np.column_stack([along(u) for u in np.eye(size)])
        else:
            from scipy.sparse.linalg import LinearOperator, gmres

            system = LinearOperator((size, size), lambda u: u + step * along(u), dtype=float)
            restart = min(size, 500, max(20, 2**24 // size))
            accuracy = max(1e-4, 10 * np.sqrt(self.epsilon))
            return gmres(system, -residual, rtol=accuracy, restart=restart, maxiter=2)[0]
        try:
            return np.linalg.solve(np.eye(size) + step * jacobian, -residual)
        except np.linalg.LinAlgError:
            return -residual

    def newton(self, v: Array, step: float, x: Array) -> tuple[Array, bool]:
        """Newton's method with backtracking on the residual. Also says whether it converged."""
        norm = np.linalg.norm
        value = self.value(x)
        residual = x + step * value - v
        for _ in range(50):
            size, scale = norm(residual), norm(x) + norm(v)
            if np.isnan(size):
                break
            if size <= 2 * self.epsilon * scale:
                return x, True
            direction = self._direction(x, value, step, residual)
            if not np.isfinite(direction).all():
                break
            # So short a step that the residual can only fail to fall through rounding error in G.
            blur = self.epsilon**0.6 * norm(x) + 100 * self.epsilon * self.unit
            short = bool(norm(direction) <= blur)
            for length in 0.5 ** np.arange(1 if short else 20):
                trial = x + length * direction
                trial_value = self.value(trial)
                trial_residual = trial + step * trial_value - v
                if norm(trial_residual) <= (1 - (0.5 if short else 1e-4 * length)) * size:
                    break
            else:
                return x, short
            x, value, residual = trial, trial_value, trial_residual
            if short and norm(residual) <= 1e-3 * size:
                return x, True
        return x, False
