"""Factors and other things that are slow to compute, within one memory budget for the process.

An entry must be a function of its owner's data and its key: a miss changes no bit of any result.
"""

import itertools
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

from cachetools import LRUCache

T = TypeVar("T")
Key = tuple[int, Hashable]

_OVERHEAD = 1024  # Bytes of Python objects around an entry's arrays.


def size_of(value: Any) -> int:
    if isinstance(value, tuple):
        return sum(map(size_of, value))
    if hasattr(value, "indptr"):
        return size_of((value.data, value.indices, value.indptr))
    return _OVERHEAD + (len(value) if isinstance(value, bytes) else getattr(value, "nbytes", 0))


_entries: LRUCache[Key, Any] = LRUCache(512 * 2**20, size_of)
_lock = threading.Lock()
_owners = itertools.count()
_orphans: list[Key] = []


def _release(keys: Iterable[Key]) -> None:
    """Drop a dead owner's entries. An owner can die while the lock is held, and then they wait."""
    _orphans.extend(keys)
    if _lock.acquire(blocking=False):
        try:
            while _orphans:
                _entries.pop(_orphans.pop(), None)
        finally:
            _lock.release()


class Cache:
    """One object's share of the budget. Any entry may vanish, and a pickled cache is empty."""

    def __init__(self) -> None:
        self._owner = next(_owners)
        self._keys: set[Key] = set()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()

    def get(self, name: Hashable) -> Any:
        """The entry, or None."""
        with _lock:
            return _entries.get((self._owner, name))

    def put(self, name: Hashable, value: T) -> T:
        """Keep `value`, dropping the entries that were unused for longest to make room."""
        if not self._keys:
            weakref.finalize(self, _release, self._keys)
        self._keys.add(key := (self._owner, name))
        with _lock:
            _entries.pop(key, None)
            if size_of(value) <= _entries.maxsize:
                _entries[key] = value
        _release(())
        return value

    def fetch(self, name: Hashable, compute: Callable[[], T]) -> T:
        """The entry, computed if it is not there."""
        value = self.get(name)
        return self.put(name, compute()) if value is None else value
