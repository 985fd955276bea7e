"""Dealing one data set's rows out to simulated clients."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fedroot._errors import InputError
from fedroot._types import Array, Indexes
from fedroot.data._spec import DEFAULT_CLIENTS, DataSpec, parse_partition
from fedroot.data._text import fold

# A numeric target is cut into this many quantiles, which a Dirichlet split treats as classes.
_QUANTILES = 10
_MOST_CLASSES_OF_FLOATS = 20


def partition(
    y: ArrayLike, n: int, scheme: str = "iid", *, seed: int = 0, classes: bool | None = None
) -> list[Indexes]:
    """Deal the rows with labels `y` out to `n` clients: one sorted array of row indexes each.

    Every row goes to one client, and every client gets a row. The schemes are those of
    `--partition`, and the same seed gives the same split:

    - "iid" or "even": equal shares of the shuffled rows.
    - "label": equal shares of the rows sorted by label.
    - "dirichlet:ALPHA": shares of each class drawn from Dirichlet(ALPHA).
    - "unequal:SIGMA": shuffled rows, in sizes drawn from a log-normal distribution whose logarithm
      has standard deviation SIGMA. "unequal" is "unequal:1".

    For a Dirichlet split, floats with more than 20 different values are a quantity, whose deciles
    serve as classes, and all other labels are classes. Pass `classes` to decide that yourself.

    >>> [part.tolist() for part in partition(["b", "a", "b", "a"], 2, "label")]
    [[1, 3], [0, 2]]
    """
    for name, value, least in (("n", n, 1), ("seed", seed, 0)):
        if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
            raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")
    labels = np.asarray(y)
    ranks = _ranks(labels)
    if n > len(ranks):
        raise InputError(f"There are more clients ({n:,}) than rows ({len(ranks):,}).")
    if classes is None:
        classes = labels.dtype.kind != "f" or ranks.max() < _MOST_CLASSES_OF_FLOATS
    return _deal(ranks, int(n), scheme, int(seed), classes)


def _ranks(labels: Any) -> Indexes:
    """Each label's place among the sorted labels. Words sort as in a file, whatever their case."""
    if labels.ndim == 0 or labels.shape[1:] not in ((), (1,)):
        raise InputError(f"y must hold one label for each row, but has shape {labels.shape}.")
    try:
        values, ranks = np.unique(labels.ravel(), return_inverse=True)
        whole = all(value is not None and value == value for value in values.tolist())
    except TypeError:
        whole = False
    if not whole:
        raise InputError("y has missing labels, or mixes numbers with words.")
    if len(values) and isinstance(values[0], str):
        order = np.argsort([fold(value) for value in values], kind="stable")
        return np.argsort(order)[ranks]
    return ranks


def named_partition(y: Array | Indexes, spec: DataSpec, *, classes: bool) -> dict[str, Indexes]:
    """Each client's row numbers as the options ask, by a name that sorts in client order."""
    rows = len(y)
    clients = spec.clients or min(DEFAULT_CLIENTS, rows)
    if clients > rows:
        raise InputError(
            f"There are more clients ({clients:,}) than rows ({rows:,}). Lower --clients."
        )
    parts = _deal(y, clients, spec.partition, spec.seed, classes)
    digits = len(str(clients - 1))
    return {f"client-{i:0{digits}d}": part for i, part in enumerate(parts)}


def _deal(
    y: Array | Indexes, clients: int, scheme: str | None, seed: int, classes: bool
) -> list[Indexes]:
    kind, number = parse_partition(scheme)
    random = np.random.default_rng(seed)
    order = random.permutation(len(y))
    if kind in ("label", "dirichlet"):
        order = order[np.argsort(y[order], kind="stable")]
    parts: list[Any]
    if kind == "dirichlet":
        starts = np.flatnonzero(np.diff(y[order])) + 1
        groups = np.split(order, starts) if classes else np.array_split(order, _QUANTILES)
        parts = _dirichlet(groups, clients, number, random)
    elif kind == "unequal":
        draws = random.normal(size=clients)
        shares = np.cumsum(np.exp(number * (draws - draws.max())))
        spare = np.round(shares / shares[-1] * (len(y) - clients)).astype(int)
        parts = np.split(order, (spare + np.arange(1, clients + 1))[:-1])
    else:
        parts = np.array_split(order, clients)
    return [np.sort(part) for part in parts]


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
