"""Minimising a rough function of a few numbers, within a fixed number of calls."""

import itertools
import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import minimize

from fedroot._types import Array

# No coordinate goes further from the origin than this.
REACH = 15.0
_SCAN = (0.0, 1.0, -1.0, 2.0, -2.0)
_SIMPLEX_SIZES = (0.7, 0.35, 1.4)
_SETTLED = 0.04
_GAPS_PER_ATTEMPT = 8


class _Spent(Exception):
    """The budget of calls is used up."""


def search(function: Callable[[Array], float], dimension: int, calls: int) -> None:
    """Call `function` at `calls` points, in search of its minimum. The caller keeps the best.

    The origin should be a fair guess, a unit a large step, and the first coordinate the one that
    matters most. That one is scanned, outwards for as long as the best point is the last one. Then
    Nelder and Mead's method refines all coordinates, and starts anew whenever it has settled. With
    a single coordinate there are calls to spare, and they look into the gaps of the scan: the best
    step size often lies in a narrow valley just short of blowing up.
    """
    seen: dict[tuple[float, ...], float] = {}

    def value(point: Array) -> float:
        key = tuple(np.clip(point, -REACH, REACH).round(3).tolist())
        if key not in seen:
            if len(seen) == calls:
                raise _Spent
            seen[key] = function(np.array(key))
        return seen[key]

    with suppress(_Spent):
        _scan(lambda place: value(place * np.eye(dimension)[0]))
        random = np.random.default_rng(0)
        for attempt in range(10 * calls):
            best = np.array(min(seen, key=seen.__getitem__))
            steps = np.diag(random.choice([-1, 1], dimension) * random.uniform(0.7, 1.3, dimension))
            steps = _SIMPLEX_SIZES[attempt % len(_SIMPLEX_SIZES)] * steps
            nelder_mead(value, best, steps, settled=_SETTLED)
            for _ in range(_GAPS_PER_ATTEMPT if dimension == 1 else 0):
                value(np.array([_likeliest_gap({key[0]: seen[key] for key in seen})]))


def nelder_mead(
    function: Callable[[Array], float],
    start: Array,
    steps: Array,
    *,
    settled: float = -1.0,
    calls: int | None = None,
    reach: float | None = None,
) -> None:
    """Move a simplex, which begins as `start` and `start` plus each row of `steps`, downhill.

    It ends once it is narrower than `settled`, or after so many `calls`. No coordinate goes further
    than `reach` from its start. The caller keeps the best point.
    """
    simplex = np.vstack([start, start + steps])
    options = {"initial_simplex": simplex, "maxfev": calls, "xatol": settled, "fatol": math.inf}
    bounds = None if reach is None else [(value - reach, value + reach) for value in start]
    minimize(function, start, method="Nelder-Mead", bounds=bounds, options=options)


def _likeliest_gap(values: dict[float, float]) -> float:
    """The middle of the gap that could hide the lowest value: a wide one with a low end."""
    slope = 2 * (np.median([values[place] for place in _SCAN]) - min(values.values()))
    gaps = itertools.pairwise(sorted(values))
    ends = min(gaps, key=lambda gap: min(map(values.__getitem__, gap)) - slope * (gap[1] - gap[0]))
    return sum(ends) / 2


def _scan(value: Callable[[float], float]) -> None:
    values = {place: value(place) for place in _SCAN}
    for end in (max, min):
        edge = end(values)
        while abs(edge) < REACH and values[edge] <= min(values.values()):
            edge = math.copysign(min(1.5 * abs(edge), REACH), edge)
            values[edge] = value(edge)
