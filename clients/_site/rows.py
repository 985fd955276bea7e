"""A site's prepared rows, kept ready for each round."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from fedroot import _models
from fedroot._types import Array, Matrix, Operator, Payload
from fedroot.data import Shard


class Prepared:
    """The training and held-out rows as the model takes them, and the site's weight."""

    def __init__(self, stored: Payload) -> None:
        self.stored = stored

    @classmethod
    def of(
        cls, shards: Mapping[str, Shard], model: dict[str, Any], weight: float, sites: int
    ) -> "Prepared":
        parts = {k: {"X": _from_matrix(s.X), "y": np.asarray(s.y)} for k, s in shards.items()}
        return cls({"model": model, "weight": weight, "sites": sites, "parts": parts})

    @cached_property
    def model(self) -> _models.Model:
        return _models.build(**self.stored["model"])

    @cached_property
    def operator(self) -> Operator:
        """The site's G_i."""
        rows = self.stored["parts"][""]
        sites = self.stored.get("sites", 1)  # Older rows lack it, and their models ignore it.
        return self.model.site_operator(
            _to_matrix(rows["X"]), rows["y"], self.stored["weight"], sites
        )

    def metric_sums(self, x: Array) -> dict[str, float]:
        """This site's share of each metric at x, and as `test_…` of those on held-out rows."""
        solution, parts = self.model.solution(x), self.stored["parts"]
        with np.errstate(over="ignore", invalid="ignore"):
            sums = {
                prefix: _models.metric_sums(
                    self.model.metrics(solution, _to_matrix(rows["X"]), rows["y"]), len(rows["y"])
                )
                for prefix, rows in parts.items()
            }
        # Every site gives the same keys, also one that is too small to hold out a row.
        sums.setdefault("test_", dict.fromkeys(sums[""], 0.0))
        return {prefix + name: value for prefix, own in sums.items() for name, value in own.items()}

    def auc_counts(self, x: Array) -> Array | None:
        """The held-out rows by class and predicted odds, if there are such rows and odds."""
        if (rows := self.stored["parts"].get("test_")) is None:
            return None
        chances = self.model.probabilities(self.model.solution(x), _to_matrix(rows["X"]))
        return None if chances is None else _models.auc_counts(chances, rows["y"])


def _from_matrix(X: Matrix) -> Any:
    if isinstance(X, np.ndarray):
        return X
    return {"csr": [X.data, X.indices, X.indptr], "shape": X.shape}


def _to_matrix(stored: Any) -> Matrix:
    if isinstance(stored, np.ndarray):
        return stored
    from scipy.sparse import csr_array

    return csr_array(tuple(stored["csr"]), shape=tuple(stored["shape"]))
