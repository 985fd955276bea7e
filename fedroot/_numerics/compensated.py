"""Running sums that do not drift.

A term can be 1e20 times larger when it enters the server's sum than when the run ends. In plain
floating point its rounding error would stay behind for good, and move the root. So both sides
keep what rounding drops, which doubles the digits.
"""

from typing import TypeVar

import numpy as np

from fedroot._types import Array

_Number = TypeVar("_Number", float, Array)


def two_sum(a: _Number, b: _Number) -> tuple[_Number, _Number]:
    """a + b rounded, and exactly what the rounding dropped (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def accumulate(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    """The sum of two sums. Each is a rounded value and what rounding dropped from it."""
    total, error = two_sum(first[0], second[0])
    return total, first[1] + second[1] + error


def change(old: Array, new: Array, owed: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """What to send so that a sum holds `new` in place of `old`, and what is then still owed."""
    difference, error = two_sum(new, -old)
    owed = owed + error
    sent = (difference + owed).astype(dtype, copy=False)
    return sent, (difference - sent) + owed
