"""The message format: a payload of arrays, numbers and text, as a Flower RecordDict.

Arrays travel in the ArrayRecord "arrays", the rest in the ConfigRecord "config". Besides an
algorithm's own fields, a request has `verb` and `ticket`, and `ack` if it may change the client's
state. A reply repeats the `ticket`, and has `fault` and `detail` if the work was not done.
"""

import io
import math
from enum import StrEnum
from functools import lru_cache

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, RecordDict

from fedroot._numerics import converted
from fedroot._types import Payload
from fedroot._wire.sparse import MARK, fill, occupied, thin

HELLO = "hello"  # The verb that asks a node who it is.
_NPY = "numpy.ndarray"
# np.save pads the header of every array that we send to this size.
_NPY_HEADER_BYTES = 128
_NUMBER_BYTES = {bool: 1, int: 8, float: 8}


class Fault(StrEnum):
    """Why a client did not do what was asked."""

    LOST = "lost"  # It does not have the state that the server acknowledged.
    STALE = "stale"  # A newer request overtook this one.
    OPERATOR = "operator"  # Its operator raised or returned the wrong shape.
    NOT_FINITE = "not-finite"  # Its operator returned NaN or infinity.
    OVERFLOW = "overflow"  # The algorithm's own arithmetic did.
    NEW_KEY = "new-key"  # It no longer has the masking key that it offered.
    UNPREPARED = "unprepared"  # A deployed site needs to be told again how to prepare its rows.
    REFUSED = "refused"  # A deployed site cannot use its file, its disk or this version.
    WAITING = "waiting"  # A deployed site waits for its operator to approve the run.


@lru_cache(maxsize=256)
def _npy_header(dtype: str, shape: tuple[int, ...]) -> bytes:
    buffer = io.BytesIO()
    fields = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer, fields)
    return buffer.getvalue()


@lru_cache(maxsize=32)
def _dtype_name(dtype: np.dtype) -> str:
    return str(dtype)


def _to_flower(array: np.ndarray) -> Array:
    """Equal to `Array(array)`, without formatting the same header for every message."""
    dtype = _dtype_name(array.dtype)
    data = b"".join((_npy_header(dtype, array.shape), np.ascontiguousarray(array).data))
    return Array(dtype, array.shape, _NPY, data)


def _to_numpy(array: Array) -> np.ndarray:
    """Equal to `array.numpy()`, but a read-only view where the header is the usual one."""
    shape = tuple(array.shape)
    header = _npy_header(array.dtype, shape)
    if array.stype != _NPY or not array.data.startswith(header):
        return array.numpy()
    return np.frombuffer(array.data, array.dtype, math.prod(shape), len(header)).reshape(shape)


def encode_arrays(payload: Payload) -> ArrayRecord:
    """The arrays of a payload. One such record can go into many messages."""
    record = ArrayRecord()
    for key, value in thin(payload).items():
        if isinstance(value, np.ndarray):
            record[key] = _to_flower(value)
    return record


def encode(payload: Payload, arrays: ArrayRecord | None = None) -> RecordDict:
    """The content of a message. Pass `arrays` if the payload's arrays are already encoded."""
    config = ConfigRecord()
    for key, value in payload.items():
        if not isinstance(value, np.ndarray):
            config[key] = value.item() if isinstance(value, np.generic) else value
    content = RecordDict()
    content["config"] = config
    arrays = encode_arrays(payload) if arrays is None else arrays
    if len(arrays):
        content["arrays"] = arrays
    return content


def decode(content: RecordDict) -> Payload:
    """The payload of a message. Its arrays are read-only."""
    payload: Payload = {}
    for record in content.values():
        if isinstance(record, ArrayRecord):
            for key, array in record.items():
                payload[key] = _to_numpy(array)
        else:
            payload.update(record.items())
    return fill(payload)


def count_bytes(payload: Payload) -> int:
    """The size of the encoded payload, as Flower's records count it."""
    total = 0
    for key, value in payload.items():
        total += len(key)
        if type(value) in _NUMBER_BYTES:
            total += _NUMBER_BYTES[type(value)]
        elif isinstance(value, np.ndarray):
            total += _array_bytes(key, value)
        elif isinstance(value, (str, bytes)):
            total += len(value)
        else:
            total += 1 if isinstance(value, np.bool_) else 8
    return total


def _array_bytes(key: str, array: np.ndarray) -> int:
    if (places := occupied(array)) is None:
        return array.nbytes + _NPY_HEADER_BYTES
    bits = len(MARK + key) + array.size // 8 + 1
    return int(np.count_nonzero(places)) * array.itemsize + bits + 2 * _NPY_HEADER_BYTES


def all_finite(array: np.ndarray) -> bool:
    """Whether an array holds no NaN or infinity. Its square is the faster test."""
    if array.dtype.char in "fd" and math.isfinite(np.vdot(array, array)):
        return True
    return bool(np.isfinite(array).all())


def is_finite(payload: Payload) -> bool:
    """Whether no array or number of the payload holds NaN or infinity."""
    for value in payload.values():
        if isinstance(value, int):
            continue
        if isinstance(value, np.ndarray):
            if not all_finite(value):
                return False
        elif isinstance(value, (float, np.floating)) and not math.isfinite(value):
            return False
    return True


def cast_arrays(payload: Payload, dtype: np.dtype) -> Payload:
    """The payload with its float arrays in the precision of the wire."""
    return {
        key: converted(value, dtype)
        if isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.dtype != dtype
        else value
        for key, value in payload.items()
    }
