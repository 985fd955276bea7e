"""Small messages of a deployment, as one piece.

Flower moves every record, array and chunk of a message by its own HTTP call at each of three hops.
For a few short vectors those calls cost more than the round's arithmetic.
"""

from contextlib import suppress

import numpy as np
from flwr.app import RecordDict

from fedroot._store import pack, unpack
from fedroot._wire.records import count_bytes, decode, encode
from fedroot._wire.sparse import thin

LARGEST = 2**20  # Beyond this, Flower's chunks and its sharing of equal arrays pay off.


def wrap(content: RecordDict) -> RecordDict:
    """The content in a single record, unless it is large."""
    payload = decode(content)
    if count_bytes(payload) <= LARGEST:
        return encode({"parcel": pack(thin(payload))})
    if count_bytes({k: v for k, v in payload.items() if not isinstance(v, np.ndarray)}) > LARGEST:
        # Flower cuts only arrays into pieces, and the server takes no piece above 16 MiB.
        return encode({"parcel": np.frombuffer(pack(thin(payload)), np.uint8)})
    return content


def unwrap(content: RecordDict) -> RecordDict:
    """Undo `wrap`. A damaged parcel stays as it is, and is then no answer to anything."""
    with suppress(ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
        return encode(unpack(memoryview(decode(content)["parcel"])))
    return content
