"""Dealing one data set's rows out to simulated clients."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot._types import Array, Indexes
from fedroot.data._spec import DEFAULT_CLIENTS, DataSpec, parse_partition

# A numeric target is cut into this many quantiles, which a Dirichlet split treats as classes.
_QUANTILES = 10


def partition(y: Array | Indexes, spec: DataSpec, *, classes: bool) -> dict[str, Indexes]:
    """Each client's row numbers, by a name that sorts in client order. No client is empty."""
    rows = len(y)
    clients = spec.clients or min(DEFAULT_CLIENTS, rows)
    if clients > rows:
        raise InputError(
            f"There are more clients ({clients:,}) than rows ({rows:,}). Lower --clients."
        )
    kind, alpha = parse_partition(spec.partition)
    random = np.random.default_rng(spec.seed)
    order = random.permutation(rows)
    if kind != "iid":
        order = order[np.argsort(y[order], kind="stable")]
    parts: list[Any]
    if kind != "dirichlet":
        parts = np.array_split(order, clients)
    else:
        starts = np.flatnonzero(np.diff(y[order])) + 1
        groups = np.split(order, starts) if classes else np.array_split(order, _QUANTILES)
        parts = _dirichlet(groups, clients, alpha, random)
    digits = len(str(clients - 1))
    return {f"client-{i:0{digits}d}": np.sort(part) for i, part in enumerate(parts)}


def _dirichlet(
    groups: Sequence[Indexes], clients: int, alpha: float, random: np.random.Generator
) -> list[Indexes]:
    """Share each group among the clients in proportions drawn from Dirichlet(alpha)."""
    rows = np.concatenate([random.permutation(group) for group in groups])
    shares = (random.dirichlet(np.full(clients, alpha)) for _ in groups)
    owner = np.concatenate(
        [random.choice(clients, len(g), p=p) for g, p in zip(groups, shares, strict=True)]
    )
    sizes = np.bincount(owner, minlength=clients)
    parts = np.split(rows[np.argsort(owner, kind="stable")], np.cumsum(sizes)[:-1])
    for empty in np.flatnonzero(sizes == 0):
        donor = int(np.argmax(sizes))
        parts[empty], parts[donor] = parts[donor][-1:], parts[donor][:-1]
        sizes[donor] -= 1
    return parts


def hold_out(y: Array | Indexes, fraction: float, seed: int) -> tuple[Indexes, Indexes]:
    """Training and held-out row numbers, with the target spread evenly over both.

    At least one row stays for training. The choice depends on these rows alone, so a deployed
    site holds out the same rows as its simulated twin.
    """
    rows = len(y)
    count = min(round(fraction * rows), rows - 1)
    random = np.random.default_rng([seed, rows])
    order = random.permutation(rows)
    order = order[np.argsort(y[order], kind="stable")]
    held = np.zeros(rows, dtype=bool)
    if count > 0:
        held[order[((np.arange(count) + random.random()) * rows / count).astype(int)]] = True
    return np.flatnonzero(~held), np.flatnonzero(held)
