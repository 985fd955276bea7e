"""An x that brings its buffers along: statistics, such as BatchNorm's, that are not optimised."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from fedroot._types import Array

Buffers = dict[str, Array]


def show(x: Array, find: Callable[[], Buffers], use: Callable[[Array], Any]) -> Any:
    """Call `use` with a copy of x whose `buffers` are what `find` gives now.

    Finding them takes a pass over all rows. So that is done only if they are read, or if `use`
    keeps the point, as it may be read when the run has moved on or ended.
    """
    source = _Source(find)
    kept = weakref.ref(source)
    try:
        return use(Point.of(x, source))
    finally:
        del source
        if (left := kept()) is not None:
            left.buffers()


class _Source:
    def __init__(self, find: Callable[[], Buffers]) -> None:
        self._held: Buffers | Callable[[], Buffers] = find

    def buffers(self) -> Buffers:
        if callable(self._held):
            self._held = self._held()
        return self._held


class Point(np.ndarray):
    """An x whose `buffers` are those that a `Result` at this x would have.

    A copy keeps them, and what is computed from x has none.
    """

    _source: _Source | None = None

    @classmethod
    def of(cls, x: Array, source: _Source) -> "Point":
        point = np.array(x).view(cls)
        point._source = source
        return point

    @property
    def buffers(self) -> Buffers:
        return {} if self._source is None else self._source.buffers()

    def copy(self, order: Any = "C") -> "Point":
        point = super().copy(order)
        point._source = self._source
        return point

    def __copy__(self) -> "Point":
        return self.copy()

    def __deepcopy__(self, memo: Any) -> "Point":
        return self.copy()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)
