"""Arithmetic on vectors of millions of entries, where the time goes to memory and not to sums."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from fedroot._types import Array

# So many entries of several vectors fit in a core's own cache.
_BLOCK = 2**14
_LONG = 2**19
_MOST_SPARE = 4  # Of each length and precision.


class _Spares(dict[np.dtype[Any], list[Array]]):
    """Unused memory for vectors of one length. It is freed with the last such vector in use."""

    def take_back(self, memory: Array) -> None:
        if len(spare := self.setdefault(memory.dtype, [])) < _MOST_SPARE:
            spare.append(memory)


_spares: weakref.WeakValueDictionary[int, _Spares] = weakref.WeakValueDictionary()


def empty(size: int, dtype: DTypeLike) -> Array:
    """As `np.empty`, but a long vector reuses the memory of one that is gone.

    The system clears and maps new memory page by page, which takes longer than any pass over it.
    """
    if size < _LONG:
        return np.empty(size, dtype)
    spares = _spares.setdefault(size, _Spares())
    try:
        memory = spares[np.dtype(dtype)].pop()
    except LookupError:
        memory = np.empty(size, dtype)
    # Through the memoryview, this array is the base of all its views, and so outlives them.
    vector = np.frombuffer(memory.data, dtype)
    weakref.finalize(vector, spares.take_back, memory)
    return vector


def converted(array: Array, dtype: DTypeLike) -> Array:
    """As `array.astype(dtype)`."""
    if array.size < _LONG or array.ndim != 1:
        return array.astype(dtype)
    vector = empty(array.size, dtype)
    vector[:] = array
    return vector


def blockwise(formula: Callable[..., Array], *vectors: Array) -> Array:
    """`formula(*vectors)` for a formula that works entry by entry, to the same bits.

    On long vectors it goes block by block, so that its intermediate results stay in the cache.
    """
    size = vectors[0].size
    if size < _LONG:
        return formula(*vectors)
    vectors = tuple(np.broadcast_to(vector, size) for vector in vectors)
    result = empty(size, formula(*(vector[:1] for vector in vectors)).dtype)
    for first in range(0, size, _BLOCK):
        block = slice(first, first + _BLOCK)
        result[block] = formula(*[vector[block] for vector in vectors])
    return result
