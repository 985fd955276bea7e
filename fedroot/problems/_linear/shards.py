"""From each client's rows to operators whose mean is that of the pooled rows."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fedroot._errors import InputError
from fedroot._types import Matrix
from fedroot.problems import _checks
from fedroot.problems._linear.models import Softmax

T = TypeVar("T")
Shard = tuple[Matrix, ArrayLike] | tuple[Matrix, ArrayLike, Mapping[str, Any]]


def federate(model: Callable[..., T], shards: Iterable[Shard], **options: Any) -> list[T]:
    """One operator per client's (X, y), weighted so that their mean is that of the pooled rows.

    Client i gets `model(X, y, weight=n·rows_i/N, **options)`, for n clients with N rows in all.
    For `Softmax`, `classes` defaults to the largest class index of any client, plus one. A shard
    may end with options of its own: `(X, y, {"sample_weight": …, "offset": …})`.

    >>> from fedroot.problems import Logistic
    >>> shards = [([[1.0]], [1]), ([[2.0], [0.0], [-1.0]], [1, 0, 0])]
    >>> [G.weight for G in federate(Logistic, shards, l2=0.1)]
    [0.5, 1.5]
    """
    try:
        pairs = [(X, y, np.shape(y)[0], dict[str, Any](*own)) for X, y, *own in shards]
    except (TypeError, ValueError, IndexError):
        raise InputError("shards must be a list with one (X, y) pair for each client.") from None
    for name in {"sample_weight", "offset"} & set(options):
        if options[name] is not None:
            raise InputError(f"Each client has its own {name}: give (X, y, {{{name!r}: …}}).")
    total = sum(rows for _, _, rows, _ in pairs)
    if total == 0:
        raise InputError("There are no rows: give one (X, y) pair for each client.")
    if model is Softmax and "classes" not in options:
        largest = max(_checks.numbers("y", y).max(initial=1) for _, y, *_ in pairs)
        options["classes"] = int(largest) + 1
    operators: list[Any] = []
    for client, (X, y, rows, own) in enumerate(pairs):
        if rows == 0:
            raise InputError(f"Client {client} has no rows: leave it out.")
        try:
            operators.append(model(X, y, weight=len(pairs) * rows / total, **options | own))
        except InputError as error:
            raise InputError(f"Client {client}: {error}") from None
        if len({getattr(operators[i], "dimension", None) for i in (0, -1)}) > 1:
            raise InputError(f"Client {client} and client 0 have different numbers of features.")
    return operators
