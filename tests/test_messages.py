"""The message and state formats, against Flower's own encoding."""

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, RecordDict

from fedroot._store.packing import pack, unpack
from fedroot._wire.records import count_bytes, decode, encode

ARRAYS = {
    "vector": np.linspace(0, 1, 7),
    "single": np.arange(3, dtype=np.float32),
    "transposed": np.arange(6.0).reshape(2, 3).T,
    "strided": np.arange(10)[::3],
    "empty": np.zeros(0),
    "scalar": np.array(2.5),
}


def test_arrays_are_what_flower_reads_and_writes():
    content = encode(ARRAYS)
    np.testing.assert_equal({key: a.numpy() for key, a in content["arrays"].items()}, ARRAYS)
    theirs = ArrayRecord({key: Array(array) for key, array in ARRAYS.items()})
    np.testing.assert_equal(decode(RecordDict({"arrays": theirs})), ARRAYS)


def test_bytes_are_counted_as_flower_does():
    payload = {**ARRAYS, "k": np.int64(3), "lam": 0.5, "verb": "step", "flag": True}
    content = encode(payload)
    assert count_bytes(payload) == sum(record.count_bytes() for record in content.values())
    np.testing.assert_equal(decode(content), payload)


def test_packing_keeps_every_bit():
    value = {"a": ARRAYS, "b": [b"abc", None, 0.1 + 0.2, -np.inf, 2**63, "é"], "c": [ARRAYS]}
    restored = unpack(pack(value), writable=True)
    np.testing.assert_equal(restored, value)
    assert restored["a"]["single"].dtype == np.float32
    assert restored["a"]["vector"].flags.writeable


def test_objects_are_not_packed():
    with pytest.raises(TypeError, match="cannot store"):
        pack({"a": np.array([object()])})
