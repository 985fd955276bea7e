"""Nested data with arrays, as bytes and without pickle: client state and checkpoints.

Layout: the length of a JSON header (8 bytes, little-endian), the header, then each array's raw
bytes. Every part is padded to a multiple of 8 bytes.
"""

import json
import math
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

_ARRAY = "__array__"
_BYTES = "__bytes__"
_PLAIN = frozenset((bool, int, float, str, type(None)))
_ENTRY_BYTES = 150  # Of Python objects around a value.


@dataclass(frozen=True, slots=True)
class Deferred:
    """Bytes that stay on disk until they are needed, so that a file may be larger than memory."""

    WORTHWHILE: ClassVar[int] = 2048  # For more bytes than this.

    size: int
    read: Callable[[], bytes]

    def __len__(self) -> int:
        return self.size

    def __bytes__(self) -> bytes:
        return self.read()


class Frozen:
    """Stands for `pack(payload)`, which is made only if it is stored or pickled.

    It takes over the payload's arrays and makes them read-only. One that is read-only already is
    someone else's, and is copied unless it belongs to `before`, an earlier `Frozen`.
    """

    __slots__ = ("_arrays", "nbytes", "payload")

    def __init__(self, payload: dict[str, Any], before: object = None) -> None:
        self._arrays: list[np.ndarray] = []
        self.nbytes = _ENTRY_BYTES * len(payload)
        kept = set(map(id, before._arrays)) if isinstance(before, Frozen) else ()
        self.payload = {
            key: value if type(value) in _PLAIN else self._freeze(value, kept)
            for key, value in payload.items()
        }

    def thaw(self) -> dict[str, Any]:
        """The payload in containers of its own, with the same arrays."""
        return {
            k: _containers_copied(v) if type(v) in (list, dict) else v
            for k, v in self.payload.items()
        }

    def _freeze(self, value: Any, kept: Container[int]) -> Any:
        if isinstance(value, np.ndarray):
            if id(value) not in kept:
                if not (value.flags.writeable and value.flags.c_contiguous):
                    value = value.copy()
                value.setflags(write=False)
            self._arrays.append(value)
            self.nbytes += value.nbytes
            return value
        if isinstance(value, dict):
            return {key: self._freeze(item, kept) for key, item in value.items()}
        if isinstance(value, (list, tuple)):
            return [self._freeze(item, kept) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    def __len__(self) -> int:
        """About the bytes of memory that it holds."""
        return _ENTRY_BYTES + self.nbytes

    def __bytes__(self) -> bytes:
        return pack(self.payload)

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return bytes, (bytes(self),)


def _containers_copied(value: Any) -> Any:
    if type(value) is dict:
        return {key: _containers_copied(item) for key, item in value.items()}
    return [_containers_copied(item) for item in value] if type(value) is list else value


def pack(value: Any) -> bytes:
    """Encode dicts with text keys, lists, numbers, text, None, bytes and arrays."""
    return b"".join(buffers(pieces(value)))


def buffers(parts: Iterable[Any]) -> Iterator[Any]:
    """Pieces, with those that were deferred read one at a time."""
    return (part.read() if isinstance(part, Deferred) else part for part in parts)


def pieces(value: Any) -> list[Any]:
    """What `pack` joins, for writing a large value without a copy."""
    parts: list[Any] = []

    def describe(item: Any) -> Any:
        if isinstance(item, np.generic):
            return item.item()
        if isinstance(item, np.ndarray) and not item.dtype.hasobject:
            parts.extend((np.ascontiguousarray(item), bytes(-item.nbytes % 8)))
            return {_ARRAY: (item.dtype.str, item.shape)}
        if isinstance(item, Frozen):
            parts.extend(own := pieces(item.payload))
            return {_BYTES: sum(p.nbytes if isinstance(p, np.ndarray) else len(p) for p in own)}
        if isinstance(item, (bytes, Deferred)):
            parts.extend((item, bytes(-len(item) % 8)))
            return {_BYTES: len(item)}
        raise TypeError(f"cannot store a {type(item).__name__}")

    header = json.dumps(value, default=describe, check_circular=False).encode()
    header += b" " * (-len(header) % 8)
    return [len(header).to_bytes(8, "little"), header, *parts]


def unpack(
    data: bytes | memoryview | Frozen,
    *,
    writable: bool = False,
    get_bytes: Callable[[int, int], Any] | None = None,
) -> Any:
    """Undo `pack`. Tuples come back as lists, and arrays as read-only views unless `writable`.

    `get_bytes(start, size)` may supply what stands for each value that was bytes.
    """
    if isinstance(data, Frozen):
        return unpack(bytes(data), writable=True) if writable else data.thaw()
    offset = 8 + int.from_bytes(data[:8], "little")

    def restore(item: dict[str, Any]) -> Any:
        nonlocal offset
        start = offset
        if _ARRAY in item:
            dtype, shape = item[_ARRAY]
            array = np.frombuffer(data, dtype, math.prod(shape), start).reshape(shape)
            offset += array.nbytes + -array.nbytes % 8
            return array.copy() if writable else array
        if _BYTES in item:
            size = item[_BYTES]
            offset += size + -size % 8
            return get_bytes(start, size) if get_bytes else bytes(data[start : start + size])
        return item

    return json.JSONDecoder(object_hook=restore).raw_decode(str(data[8:offset], "ascii"))[0]
