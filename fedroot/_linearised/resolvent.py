"""What Newton's method needs from a resolvent that can only be called."""

from collections.abc import Callable

import numpy as np

from fedroot._types import Array, Indexes, Resolvent

# Steps are rounded to powers of this, and each distinct step costs a call.
_STEP_RATIO = 64.0
# A coupled coordinate's bounds cost four calls.
_MOST_PROBED = 2000


def coupled_coordinates(resolvent: Resolvent, dimension: int) -> Indexes:
    """The coordinates whose result depends on others: none for L1 or a box, all for a simplex.

    Two random points are spliced along each bit of the index, which parts every two coordinates
    at least once, at sizes from tiny to huge.
    """
    random, indexes = np.random.default_rng(0), np.arange(dimension)
    coupled = np.zeros(dimension, dtype=bool)
    for size in 10.0 ** np.arange(-12, 13, 2):
        u, v = size * random.standard_normal((2, dimension))
        for step in (1e-3 * size, 1.0):
            at_u, at_v = resolvent(u, step), resolvent(v, step)
            for bit in range((dimension - 1).bit_length()):
                side = (indexes >> bit) % 2 == 0
                coupled |= resolvent(np.where(side, u, v), step) != np.where(side, at_u, at_v)
    return np.flatnonzero(coupled)


def bounding_box(resolvent: Resolvent, dimension: int) -> Array:
    """Lower and upper bounds on T's domain, found by projecting points from far away.

    A bound counts if two distances give the same one. Many coupled coordinates get none.
    """
    coupled = coupled_coordinates(resolvent, dimension)

    def extremes(far: float) -> Array:
        found = resolvent(np.full(dimension, far), 1e-30).copy()
        found[coupled] = far
        for index in coupled if coupled.size <= _MOST_PROBED else ():
            found[index] = resolvent(far * (np.arange(dimension) == index), 1e-30)[index]
        return found

    sides = [(sign, extremes(sign * 1e13), extremes(sign * 1e15)) for sign in (-1.0, 1.0)]
    return np.array([np.where(near == far, far, sign * np.inf) for sign, near, far in sides])


class ScaledResolvent:
    """J with a step of about 1/weight for each coordinate. Coupled coordinates share one.

    With features of sizes 1e-3 and 1e6, any single step would lose an L1 threshold to rounding
    in one coordinate or the other. `weights` holds the inverse steps in use.
    """

    def __init__(self, resolvent: Resolvent, coupled: Indexes, weights: Array) -> None:
        self._resolvent, self._coupled = resolvent, coupled
        powers = np.log(weights) / np.log(_STEP_RATIO)
        if coupled.size:
            powers[coupled] = powers[coupled].mean()
        self.weights: Array = _STEP_RATIO ** np.round(powers)
        self._groups = [(float(1 / w), self.weights == w) for w in np.unique(self.weights)]

    def __call__(self, v: Array) -> Array:
        x = np.empty_like(v)
        for step, members in self._groups:
            np.copyto(x, self._resolvent(v, step), where=members)
        return x

    def slopes(self, v: Array, x: Array) -> Array:
        """The diagonal of J's derivative at v, where x = J(v); 1 for coupled coordinates."""
        # Moving away from x keeps a coordinate that is just outside a bound on that side.
        moved = v + np.copysign(1e-6 * np.abs(v) + 1e-200, v - x)
        slopes = np.clip((self(moved) - x) / (moved - v), 0.0, 1.0)
        slopes[self._coupled] = 1.0
        return np.where(slopes > 1 - 1e-9, 1.0, slopes)

    def stiffen(self, matrix: Array, v: Array, slopes: Array) -> Array:
        """matrix plus the derivative of v ↦ weights·(v − J(v)), by finite differences."""
        result = matrix + np.diag(self.weights * (1 - slopes))
        if (coupled := self._coupled).size:
            weight = float(self.weights[coupled[0]])
            block = _derivative(lambda u: (u - self._resolvent(u, 1 / weight))[coupled], v, coupled)
            result[np.ix_(coupled, coupled)] += weight * block
        return result


def _derivative(function: Callable[[Array], Array], v: Array, coordinates: Indexes) -> Array:
    spacing = 1e-8 * (np.abs(v[coordinates]).max() or 1.0)
    # Differences taken on a kink would mix its sides, so step off it first.
    base = v.copy()
    base[coordinates] += 10 * spacing * np.random.default_rng(0).standard_normal(coordinates.size)
    value, columns = function(base), []
    for index in coordinates:
        moved = base.copy()
        moved[index] += spacing
        columns.append((function(moved) - value) / (moved[index] - base[index]))
    return np.transpose(columns)
