"""The minimum of a convex function from its subgradients alone, which may jump."""

import math

import numpy as np

from fedroot._linearised.differences import Partial
from fedroot._types import Array


def descend(F: Partial, inverse: Array, steps: int, tolerance: float) -> Array:
    """The z at which F passes through zero, by BFGS from z = 0.

    `inverse` is a guess of F's inverse Jacobian, and F(z) − z should be about monotone. The search
    ends once a step promises less than tolerance·‖z‖². BFGS learns a kink as a direction of ever
    larger curvature, and so converges linearly where Newton's method would stop at the first one.
    """
    z = np.zeros(len(inverse))
    value = F(z)
    for _ in range(0 if value is None else steps):
        assert value is not None
        direction = -inverse @ value
        if not (descent := float(direction @ value)) < 0:
            break
        if (found := _line_search(F, z, direction, descent)) is None:
            break
        step, change = found[0] * direction, found[1] - value
        z, value = z + step, found[1]
        if (bend := float(step @ change)) > 0:
            image = inverse @ change
            ahead = ((1 + change @ image / bend) * step - image) / bend
            inverse = inverse + np.outer(step, ahead) - np.outer(image, step / bend)
        if -descent < tolerance * (z @ z):
            break
    return z


def _line_search(
    F: Partial, z: Array, direction: Array, descent: float
) -> tuple[float, Array] | None:
    """A length at which the slope has halved or has just turned, and F there."""
    low, high, t, last = 0.0, math.inf, 1.0, None
    beyond = None
    for _ in range(60):
        value = F(z + t * direction)
        slope = math.inf if value is None else float(direction @ value)
        if value is not None and abs(slope) <= -descent / 2:
            return t, value
        if slope < 0:
            low, last = t, None if value is None else (t, value)
        else:
            high, beyond = t, None if value is None else (t, value)
        if high <= 2 * low and beyond is not None:
            return beyond
        t = 2 * t if high == math.inf else (low + high) / 2
    return beyond or last


def is_gradient(G: Partial, x: Array, sides: Array, points: int = 64) -> bool:
    """Whether G could be a convex function's gradient around the triangle x, x + each of two sides.

    Along each side its slope must not fall. That bounds the error of the integral around the
    triangle, jumps or not, and the integral must be zero within this bound.
    """
    corners = [x, x + sides[0], x + sides[1]]
    circulation = bound = 0.0
    for start, end in zip(corners, [*corners[1:], x], strict=True):
        values = [G(start + t * (end - start)) for t in np.linspace(0, 1, points + 1)]
        terms = np.array([value * (end - start) for value in values if value is not None])
        if len(terms) <= points:
            return False
        slopes, noise = terms.sum(axis=1), 1e-6 * float(np.abs(terms).sum(axis=1).max())
        if np.diff(slopes).min() < -noise:
            return False
        circulation += float(slopes[1:].sum() + slopes[:-1].sum()) / (2 * points)
        bound += float(slopes[-1] - slopes[0]) / (2 * points) + noise
    return abs(circulation) <= bound
