"""Newton's method for  min Σ_j loss_j(a_j·x) + ½ Σ_k m_k (x_k − center_k)².

This is the resolvent of every linear model.
"""

from collections.abc import Callable

import numpy as np

from fedroot._types import Array
from fedroot.problems._proximal.systems import Systems
from fedroot.problems._rows import Total

EPSILON = float(np.finfo(float).eps)


def minimise(
    systems: Systems, loss: Total, m: Array, center: Array, x: Array, iterations: int
) -> tuple[Array, bool]:
    """Start from x. Return the last point, and whether its gradient is down to rounding error."""
    design = systems.design
    magnitudes = design.magnitudes()
    error, moved, stride, settled = np.inf, np.inf, np.inf, False
    for _ in range(iterations):
        z = design.scores(x)
        slopes, curvature = loss.slopes(z), loss.curvature(z)
        if moved > min(loss.reach, 0.1) or error > 1e-3:
            # The size of the terms that cancel in each entry of the gradient.
            rounding = loss.rounding(slopes, curvature, magnitudes.scores(np.abs(x)))
            terms = magnitudes.combine(rounding) + m * _sizes(np.abs(x) + np.abs(center)) + 1e-300
        gradient = loss.balance(design.combine(slopes) + m * loss.visible(x - center), terms)
        error, last_error = float(np.max(np.abs(gradient) / terms)), error
        if not np.isfinite(error):
            break
        # A gradient lost in rounding can still hide an error in x where only m gives curvature.
        # Then carry on until the steps stop shrinking.
        settled = error <= 2 * EPSILON or last_error / 2 <= error <= 1e-13
        if settled and np.linalg.norm(gradient / m) <= 1e-11 * np.linalg.norm(x):
            return x, True
        accuracy = 1e-4 if settled else min(0.03, max(error, EPSILON / error))
        near = not 1 <= moved < np.inf
        direction = systems.direction(loss, m, x, curvature, gradient, accuracy, near)
        direction = loss.visible(direction)
        change = design.scores(direction)
        moved, length = float(np.max(np.abs(change))), 1.0
        if moved > loss.reach and not (settled and loss.reach == 0):
            descent = float(np.vdot(gradient, direction))
            stiffness = float(np.vdot(direction, m * direction))
            length = line_search(_along(loss, z, slopes, change, descent, stiffness), descent)
        stride, last_stride = length * float(np.linalg.norm(direction)), stride
        if settled and error <= 1e-13 and last_error <= 1e-13 and stride >= last_stride / 2:
            return x, True
        x = x + length * direction
    return x, settled


def _sizes(magnitudes: Array) -> Array:
    """Each column's largest over the classes, with a floor for a column whose answer is 0."""
    return np.atleast_2d(magnitudes).max(axis=0) + 1e-3 * magnitudes.max()


def _along(
    loss: Total, z: Array, slopes: Array, change: Array, descent: float, stiffness: float
) -> Callable[[float], float]:
    """The objective's derivative along a line. It needs no product with the rows."""
    return lambda t: descent + np.vdot(loss.slopes(z + t * change) - slopes, change) + t * stiffness


def line_search(derivative: Callable[[float], float], descent: float) -> float:
    """A length near the minimum of a convex function of t, whose derivative at 0 is `descent`.

    Only derivatives are used, since near the answer the values differ by less than rounding.
    """
    low, high, t = 0.0, np.inf, 1.0
    for _ in range(80):
        slope = derivative(t)
        if abs(slope) <= -0.1 * descent and (slope <= 0 or derivative(t / 2) < -slope):
            return t
        low, high = (t, high) if slope < 0 else (low, t)
        if high <= low * (1 + 1e-9):
            break
        t = 2 * low if high == np.inf else high / 4 if low == 0 else (low + high) / 2
    return low
