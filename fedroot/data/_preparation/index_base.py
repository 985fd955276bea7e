"""Telling a sparse file that counts its features from 1 among files that count from 0.

The sign is that the file uses index j + 1 as often as the others use index j.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fedroot._types import Array
from fedroot.data._rows import Rows

_COMPARED = 32  # the lowest indexes
USE_SIZE = _COMPARED + 2


def index_use(rows: Rows) -> dict[str, Any]:
    """How many rows use each of the lowest indexes, and how many the highest."""
    indexes, end = rows.numbers.indices, rows.numbers.shape[1]
    lowest = np.bincount(indexes[indexes <= _COMPARED], minlength=_COMPARED + 1)
    return {
        "rows": len(rows),
        "first": rows.first_index,
        "end": end,
        "lowest": lowest.tolist(),
        "highest": int((indexes == end - 1).sum()),
    }


def use_sums(own: dict[str, Any], end: int) -> Array:
    """A site's share of the sums that `index_shares` takes, where all indexes are below `end`."""
    return np.array([*own["lowest"][:-1], own["highest"] * (own["end"] == end), own["rows"]], float)


def index_shares(sums: Array) -> list[float]:
    """The share of rows with each low index, then with the last."""
    *counts, rows = sums.tolist()
    return [(count + 0.5) / (rows + 1) for count in counts]


def counts_from_one(own: dict[str, Any], shares: Sequence[float], end: int) -> bool:
    """Whether a file's `index_use` fits the pooled `shares` far better when moved down by one."""
    if own["first"] == 0 or not shares or (own["end"] == end and shares[-1] > 0.3):
        return False
    counts, expected = np.array(own["lowest"]), np.array(shares[:-1])
    as_is, moved = (_deviance(part, own["rows"], expected) for part in (counts[:-1], counts[1:]))
    return as_is - moved > 12 and moved < as_is / 2


def _deviance(counts: Array, rows: int, shares: Array) -> float:
    """The binomial deviance of the counts."""
    seen, expected = np.r_[counts, rows - counts], rows * np.r_[shares, 1 - shares]
    return float(2 * seen @ np.log(np.maximum(seen, 1e-9) / expected))
