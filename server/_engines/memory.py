"""How much memory objects hold, and how much a process may use for its clients."""

import gc
import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import psutil

from fedroot._errors import InputError

_SHARE = 0.25  # Of the machine's memory for the clients' data, and as much for their states.
_MOST_PARTS = 256  # A longer container is judged by a sample.
_WORTH_REMEMBERING = 4096  # Bytes from which an object that is met again is not counted again.

_processes = 1


def share_machine(processes: int) -> None:
    """Note that this process is one of so many workers on its machine."""
    global _processes
    _processes = processes


def data_budget() -> float:
    """The bytes of operators that this process may keep."""
    return _budget("FEDROOT_CACHE_MB")


def state_budget() -> float:
    """The bytes of client state that this process may keep in memory."""
    return _budget("FEDROOT_STATE_MB")


def _budget(variable: str) -> float:
    if not (given := os.environ.get(variable)):
        return _SHARE * _machine_bytes() / _processes
    try:
        megabytes = float(given)
    except ValueError:
        megabytes = math.nan
    if not megabytes >= 0:
        raise InputError(f"{variable} must be a number of megabytes, not {given!r}.")
    return megabytes * 1e6


@cache
def _machine_bytes() -> int:
    """The memory of the machine, or of the container that this process is in."""
    total: int = psutil.virtual_memory().total
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, int(Path("/sys/fs/cgroup", name).read_text()))
    return total


class Footprint:
    """An estimate of the memory of some live objects, in which large shared parts count once."""

    def __init__(self) -> None:
        self._bytes = 0.0
        self._counted: set[int] = set()

    def add(self, root: object) -> float:
        """Count an object and all that it holds, and return the bytes so far."""
        seen, waiting = set(), [(root, 1.0)]
        while waiting:
            item, weight = waiting.pop()
            if type(item) in (int, float):
                self._bytes += weight * sys.getsizeof(item)
                continue
            if id(item) in seen or isinstance(item, (type, ModuleType)):
                continue
            seen.add(id(item))
            identity, size, parts = _contents(item)
            if identity in self._counted:
                continue
            if size >= _WORTH_REMEMBERING:
                self._counted.add(identity)
            self._bytes += weight * size
            if len(parts) > _MOST_PARTS:
                sample = parts[:: len(parts) // _MOST_PARTS | 1]
                parts, weight = sample, weight * len(parts) / len(sample)
            waiting += [(part, weight) for part in parts]
        return self._bytes


def _contents(item: Any) -> tuple[int, int, list[Any]]:
    """What identifies an object's memory, its own bytes, and the objects that it keeps alive."""
    if isinstance(item, np.ndarray):
        if isinstance(item.base, np.ndarray):
            return id(item), sys.getsizeof(item), [item.base]
        return id(item), item.nbytes, list(item.flat) if item.dtype == object else []
    if isinstance(item, FunctionType):  # Its module's globals are not the client's.
        return id(item), sys.getsizeof(item), [item.__closure__, item.__defaults__]
    library = str(type(item).__module__).partition(".")[0]
    if library == "pyarrow" and hasattr(item, "nbytes"):
        return id(item), item.nbytes, []
    if (torch := sys.modules.get("torch")) and isinstance(item, torch.Tensor):
        if item.layout != torch.strided:
            return id(item), item._nnz() * (item.element_size() + 8 * item.dim()), []
        return item.untyped_storage().data_ptr(), item.untyped_storage().nbytes(), []
    # A data frame reports its columns as its own size, and they are counted as arrays.
    size = object.__sizeof__(item) if library == "pandas" else sys.getsizeof(item, 0)
    return id(item), size, gc.get_referents(item)
