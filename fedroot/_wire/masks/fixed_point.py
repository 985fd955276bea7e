"""Real numbers as integers modulo a power of two, in which sums are exact and masks cancel.

A number is a column of 32-bit limbs, the least significant first, in two's complement. Half of
the limbs lie below the binary point. With six limbs, that resolves 2⁻⁹⁶ and reaches ±2⁹⁵.
"""

import numpy as np
from numpy.typing import NDArray

from fedroot._numerics import two_sum
from fedroot._types import Array

Limbs = NDArray[np.int64]  # Of shape (limbs, numbers). The spare bits hold carries.

_BASE = 2.0**32
_HEADROOM = 8  # So many numbers within the limit can be added without wrapping around.


class OutOfRangeError(ValueError):
    """A number is too large to be masked."""


def limit(limbs: int) -> float:
    """The largest magnitude that can be encoded."""
    return _BASE ** (limbs // 2) / 2 / _HEADROOM


def encode(values: Array, limbs: int) -> Limbs:
    """The values, rounded to the resolution. The limbs are signed until `carry` has run."""
    if values.size and not np.abs(values).max() < limit(limbs):
        raise OutOfRangeError(f"beyond ±{limit(limbs):.0e}, which is the range of a masked sum")
    words = np.empty((limbs, values.size), dtype=np.int64)
    rest = values * _BASE ** (1 - limbs // 2)
    for place in range(limbs - 1, 0, -1):  # Every step here is exact in floating point.
        words[place] = whole = np.trunc(rest)
        rest = (rest - whole) * _BASE
    words[0] = np.rint(rest)
    return words


def carry(words: Limbs) -> Limbs:
    """Bring every limb back to 32 bits, in place. What the last limb would carry is dropped."""
    for place in range(len(words) - 1):
        words[place + 1] += words[place] >> 32
    words &= 0xFFFFFFFF
    return words


def decode(words: Limbs) -> tuple[Array, Array]:
    """The nearest floats to carried limbs, and what that rounding dropped."""
    sign = np.where(words[-1] >> 31, -1, 1)
    magnitudes = carry(words * sign)
    value: Array = np.zeros(words.shape[1])
    dropped: Array = np.zeros(words.shape[1])
    for place in reversed(range(len(words))):
        value, error = two_sum(value, magnitudes[place] * _BASE ** (place - len(words) // 2))
        dropped += error
    value, dropped = two_sum(value, dropped)
    return sign * value, sign * dropped
