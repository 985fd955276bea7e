"""Long vectors that are mostly zeros, as their other entries and one bit for each place.

A vector "g" becomes "g", with the entries that are not zero, and "@g", with the bits. One more bit
is set after the last place, and so tells the length. No bit of any entry changes.
"""

import numpy as np
from numpy.typing import NDArray

from fedroot._types import Payload

MARK = "@"
_SHORTEST = 1024
_GLANCE = 256  # So many entries tell that a vector is dense, without a look at the rest.


def occupied(array: np.ndarray) -> NDArray[np.bool_] | None:
    """Which places hold anything but +0, if the vector is to travel as sparse."""
    if array.size < _SHORTEST or array.ndim != 1 or array.dtype.char not in "fd":
        return None
    bits = array.view(f"u{array.itemsize}")
    glance = bits[:: array.size // _GLANCE | 1]
    if np.count_nonzero(glance) > 0.9 * glance.size:
        return None
    places = bits != 0
    return places if np.count_nonzero(places) <= 0.75 * array.size else None


def thin(payload: Payload) -> Payload:
    """The payload with its sparse vectors in their short form."""
    thinned = dict(payload)
    for key, value in payload.items():
        if isinstance(value, np.ndarray) and (places := occupied(value)) is not None:
            thinned[key], thinned[MARK + key] = value[places], np.packbits(np.append(places, True))
    return thinned


def fill(payload: Payload) -> Payload:
    """Undo `thin`, in place. Raises ValueError if the bits and the entries do not fit."""
    for marked in [key for key in payload if key.startswith(MARK)]:
        key = marked.removeprefix(MARK)
        places, entries = np.flatnonzero(np.unpackbits(payload.pop(marked))), payload.get(key)
        if not isinstance(entries, np.ndarray) or entries.shape != (len(places) - 1,):
            raise ValueError(f"the sparse vector {key} does not fit its places")
        payload[key] = vector = np.zeros(places[-1], entries.dtype)
        vector[places[:-1]] = entries
        vector.flags.writeable = False
    return payload
