"""Statistics that are pooled over the clients and not optimised, such as BatchNorm's.

Each client gives terms, and `pool` makes the buffers from their sum or their mean.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np

from fedroot._types import Array, Payload


def terms(
    weight: float, buffers: Mapping[str, Any], moments: Mapping[str, Array] | None = None
) -> Payload:
    """One client's part.

    `moments` maps the prefix of a BatchNorm layer's names to four rows with a column per channel:
    the weighted count, sum and sum of squares of its inputs, and their plain count. They stay in
    float64, since the variance is a difference.
    """
    own = {f"buffer:{name}": weight * np.float64(value)[None] for name, value in buffers.items()}
    return (
        own
        | {f"moments:{name}": rows for name, rows in (moments or {}).items()}
        | {"weight": weight}
    )


def pool(means: Payload, clients: int) -> dict[str, Array]:
    """The buffers, from the mean of all clients' terms.

    BatchNorm gets the variance of all inputs together, which has the spread between the clients.
    """
    buffers = {
        key.removeprefix("buffer:"): value[0] / means["weight"]
        for key, value in means.items()
        if key.startswith("buffer:")
    }
    for key, value in means.items():
        if key.startswith("moments:") and (count := round(clients * value[3, 0])) > 1:
            layer, (mean, square) = key.removeprefix("moments:"), value[1:3] / value[0]
            buffers[f"{layer}running_mean"] = mean
            buffers[f"{layer}running_var"] = np.maximum(square - mean**2, 0) * count / (count - 1)
    return buffers


class Point(np.ndarray):
    """An x whose `buffers` are those that a `Result` at this x would have.

    They take a pass over all rows, so they are computed when first read. A copy keeps them, and
    what is computed from x has none.
    """

    _find: Callable[[], dict[str, Array]] = staticmethod(dict)

    @classmethod
    def of(cls, x: Array, find: Callable[[Array], dict[str, Array]]) -> "Point":
        point, kept = np.array(x).view(cls), np.array(x)
        point._find = cache(lambda: find(kept))
        return point

    @property
    def buffers(self) -> dict[str, Array]:
        return self._find()

    def copy(self, order: Any = "C") -> "Point":
        point = super().copy(order)
        point._find = self._find
        return point

    def __copy__(self) -> "Point":
        return self.copy()

    def __deepcopy__(self, memo: Any) -> "Point":
        return self.copy()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)
