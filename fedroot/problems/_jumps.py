"""The resolvent of a monotone operator that jumps, such as a subgradient written as a function.

At a jump no value of G solves x + step·G(x) = v. The answer is then the x at which the residual
changes direction, as if G took every value between its two sides.
"""

from collections.abc import Callable

import numpy as np

from fedroot._linearised import descend, is_gradient
from fedroot._types import Array

# BFGS holds a dense matrix.
_LARGEST_DENSE = 500
# The ellipsoid method takes about 5d² calls for each digit.
_LARGEST_ELLIPSOID = 12
_STAGES, _STEPS = 40, 40


class _NotMonotoneError(Exception):
    pass


def resolve_across_jumps(
    G: Callable[[Array], Array], v: Array, step: float, start: Array
) -> Array | None:
    """The answer, or None if G proves not to be monotone or finite.

    It has seven digits for a gradient or a game of few unknowns, and otherwise about two.
    """
    last: tuple[Array, Array] | None = None

    def residual(z: Array) -> Array | None:
        nonlocal last
        if not np.isfinite(value := G(start + z)).all():
            return None
        if last is not None:
            run, sizes = z - last[0], np.abs(value) + np.abs(last[1])
            blur = 1e-6 * np.abs(run) + 1e-15 * np.abs(start + z)
            if run @ (value - last[1]) < -(blur @ sizes):
                raise _NotMonotoneError
        last = z, value
        return start + z + step * value - v

    zero = np.zeros_like(v)
    try:
        if (first := residual(zero)) is None:
            return None
        reach = float(np.linalg.norm(first))
        sides = reach / np.sqrt(v.size) * np.random.default_rng(0).uniform(-1, 1, (2, v.size))
        if v.size <= _LARGEST_DENSE and is_gradient(residual, zero, sides, 32):
            return start + descend(residual, np.eye(v.size), min(100 + 30 * v.size, 1000), 1e-12)
        found = (_ellipsoid if 1 < v.size <= _LARGEST_ELLIPSOID else _walk)(residual, zero, reach)
    except _NotMonotoneError:
        return None
    return None if found is None else start + found


def _ellipsoid(residual: Callable[[Array], Array | None], z: Array, reach: float) -> Array | None:
    """The answer is within `reach` of z, and each residual rules out the half that it points to."""
    d, axes = z.size, reach * np.eye(z.size)
    stretch, squeeze = d / np.sqrt(d * d - 1), 1 - np.sqrt((d - 1) / (d + 1))
    for _ in range(36 * d * (d + 1)):
        if (value := residual(z)) is None:
            return None
        normal = value @ axes
        if not (size := float(np.linalg.norm(normal))):
            break
        normal /= size
        z = z - axes @ normal / (d + 1)
        axes = stretch * (axes - squeeze * np.outer(axes @ normal, normal))
    return z


def _walk(residual: Callable[[Array], Array | None], z: Array, reach: float) -> Array | None:
    """Steps of one length against the residual, which are halved once they only go to and fro."""
    length = reach / 4
    for _ in range(_STAGES):
        origin, visited = z, np.zeros_like(z)
        for _ in range(_STEPS):
            if (value := residual(z)) is None:
                return None
            z = z - length / (float(np.linalg.norm(value)) or 1.0) * value
            visited += z / _STEPS
        z = visited
        if np.linalg.norm(z - origin) < length / 2:
            length /= 2
    return z
