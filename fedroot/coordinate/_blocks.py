"""Partitions of the coordinates, and the random choice of blocks."""

from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fedroot._errors import InputError
from fedroot._types import Array, Indexes
from fedroot.problems import numbers

Block: TypeAlias = slice | Indexes


def partition(blocks: int | Sequence[ArrayLike | slice], size: int) -> list[Block]:
    """Check a partition, or cut one. Runs of neighbours become slices, which copy nothing."""
    everything = np.arange(size)
    if isinstance(blocks, Integral):
        if not 1 <= int(blocks) <= size:
            raise InputError(f"blocks must be from 1 to the dimension, {size}, not {blocks}.")
        parts = np.array_split(everything, int(blocks))
    elif np.iterable(blocks):
        parts = [everything[b] if isinstance(b, slice) else np.asarray(b) for b in blocks]
    else:
        parts = []
    shaped = parts and all(p.ndim == 1 and p.size and p.dtype.kind in "iu" for p in parts)
    if not shaped or not np.array_equal(np.sort(np.concatenate(parts)), everything):
        raise InputError(
            "blocks must be a count, or non-empty lists of indexes or slices that hold each of "
            f"0 to {size - 1} exactly once."
        )
    return [slice(int(p[0]), int(p[-1]) + 1) if (np.diff(p) == 1).all() else p for p in parts]


def per_block(name: str, value: ArrayLike, count: int) -> Array:
    """One positive number for each block, from one for all or from a list."""
    values = numbers(name, value)
    if values.shape not in ((), (count,)) or not (values > 0).all():
        raise InputError(f"{name} must be a positive number, or one for each of {count} blocks.")
    return np.broadcast_to(values, count)


def inclusion(weights: Array, per_step: int) -> Array:
    """P(block i is drawn): proportional to the weights, capped at 1, adding up to `per_step`."""
    p = np.ones(len(weights))
    free = np.ones(len(weights), dtype=bool)
    while free.any():
        p[free] = weights[free] * (per_step - (~free).sum()) / weights[free].sum()
        if p.max() <= 1:
            break
        free &= p < 1
        p = np.minimum(p, 1)
    return p


def draws(p: Array, per_step: int, seed: int) -> Iterator[list[int]]:
    """Independent sets of `per_step` distinct blocks, which hold block i with probability p[i]."""
    rng = np.random.default_rng(seed)
    while per_step == 1:
        yield from rng.choice(len(p), size=(max(1024, len(p)), 1), p=p).tolist()
    uniform = p.min() == p.max()
    while uniform:
        yield rng.choice(len(p), size=per_step, replace=False).tolist()
    while True:
        # Systematic sampling. Drawing by weight without replacement would not give p.
        order = rng.permutation(len(p))
        marks = rng.random() + np.arange(per_step)
        yield order[np.searchsorted(np.cumsum(p[order])[:-1], marks, side="right")].tolist()
