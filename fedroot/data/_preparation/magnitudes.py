"""Telling another unit from another population, by the logarithms of a column's numbers.

A change of unit shifts every logarithm by the same amount, and leaves their spread as it is.
"""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from fedroot._types import Array

FEW = 5  # Fewer numbers than this say little of their spread.
# Smaller ratios than this also arise between populations, so they count only near a known factor:
# miles, pounds, inches, body temperature in °F, feet, and calories or calcium in mmol/l.
_ANY_RATIO = 5
_FACTORS = (1.609, 2.205, 2.54, 2.665, 3.281, 4.1)
# The ages of children and adults differ by any ratio, so they count near months, weeks or days.
_AGE = re.compile(r"(?i)(?:^|[\W_])age(?:$|[\W_])")
_AGE_FACTORS = (12, 52, 365)


class Magnitude(NamedTuple):
    """The count, mean and standard deviation of log |x| over a column's nonzero numbers."""

    cells: float
    mean: float
    spread: float

    @classmethod
    def of_sums(cls, count: float, total: float, squares: float) -> "Magnitude":
        mean = total / max(count, 1)
        return cls(count, mean, math.sqrt(max(squares - total * mean, 0) / max(count - 1, 1)))


def log_sums(numbers: Array) -> Array:
    """Each column's count of nonzero numbers, and the sums of their logarithms and its square."""
    logs = np.abs(numbers, order="F")
    nonzero = logs > 0
    np.log(logs, out=logs, where=nonzero)
    logs[~nonzero] = 0
    return np.array([nonzero.sum(axis=0), logs.sum(axis=0), np.square(logs, out=logs).sum(axis=0)])


def in_other_units(name: str, own: Magnitude, others: Magnitude) -> bool:
    """Whether the two hardly overlap, yet one is like the other times a constant."""
    if not own.cells or others.cells < FEW or others.spread < 1e-6:
        return False
    if own.cells < FEW and own.mean < others.mean and others.spread > 0.6:
        return False  # Among numbers that vary so much, a few may be near zero.
    shift = abs(own.mean - others.mean)
    noise = math.sqrt(1 / own.cells + 1 / others.cells)
    if shift < max(own.spread, others.spread) * (2 + 5 * noise):
        return False
    if own.cells >= 3:
        unlike = abs(math.log(max(own.spread, 1e-9) / others.spread))
        if unlike > 0.45 + 2.5 * noise:
            return False
    if _AGE.search(name):
        return _near(shift, _AGE_FACTORS, 0.2 + 2 * others.spread * noise)
    near = _near(shift, _FACTORS, 0.05 + 2 * others.spread * noise)
    return shift >= math.log(_ANY_RATIO) or (near and own.cells >= 3)


def _near(shift: float, factors: Any, tolerance: float) -> bool:
    return bool(np.abs(np.log(factors) - shift).min() <= tolerance)


def contrast(own: Magnitude, others: Magnitude) -> str:
    """As in "about 18 times smaller"."""
    ratio = float(f"{math.exp(min(abs(own.mean - others.mean), 700)):.2g}")
    return f"about {ratio:,g} times {'smaller' if own.mean < others.mean else 'larger'}"
