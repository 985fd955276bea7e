"""Telling a movement from rounding error, so that no step size adapts to noise."""

import numpy as np

from fedroot._types import Array

_NOISE = 50  # In rounding errors.


def square(v: Array) -> float:
    """‖v‖², without overflow for float32."""
    v = v.astype(np.float64, copy=False)
    return float(v @ v)


def noise(*terms: Array) -> float:
    """The squared length below which a sum or difference of such terms means nothing."""
    return (_NOISE * float(np.finfo(terms[0].dtype).eps)) ** 2 * sum(map(square, terms))
