"""One sum in parts, with the same bits however it is cut.

`Form.total` adds pairs, then pairs of pairs. So a block of 2^k terms that starts at a multiple of
2^k can be added anywhere, and its total stands in for the terms.
"""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from fedroot._types import Payload
from fedroot._wire import Form, Total


class Block(NamedTuple):
    size: int
    total: Total | None


def add_blocks(form: Form, terms: Iterator[Payload | None], places: range, end: int) -> list[Block]:
    """The terms at these places of a sum of `end` terms, as the totals of the fewest blocks."""
    blocks, place = [], places.start
    while left := places.stop - place:
        largest = place & -place or end
        if left > largest or places.stop < end:  # Only the sum's last block may be short.
            left = 1 << min(left, largest).bit_length() - 1
        blocks.append(Block(left, form.total(islice(terms, left))))
        place += left
    return blocks


def join_blocks(form: Form, blocks: Iterable[Block]) -> Total | None:
    """The whole sum, from all its blocks in order."""
    stack: list[Block] = []
    for size, total in blocks:
        for key, value in (total or {}).items():
            if total and isinstance(value, np.ndarray) and not value.flags.writeable:
                total[key] = value.copy()  # It lies in Ray's object store.
        while stack and stack[-1].size == size:
            size, total = 2 * size, form.total([stack.pop().total, total])
        stack.append(Block(size, total))
    total = stack.pop().total if stack else None
    while stack:
        total = form.total([stack.pop().total, total])
    return total
