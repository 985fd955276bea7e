"""Logistic regression against noisy versions of each row."""

import zlib
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np

from fedroot._errors import InputError
from fedroot._models.linear import LogisticModel
from fedroot._types import Array, Matrix, Operator, Resolvent
from fedroot.problems import RobustLogistic
from fedroot.resolvents import Product, Simplex

# The noisy versions are dense. This many numbers take 4 GiB.
_MOST_ENTRIES = 2**29


class RobustLogisticModel(LogisticModel):
    """x is the weights, the bias and the adversary's mixture. The solution leaves out the last."""

    defaults: ClassVar[dict[str, Any]] = {"versions": 10, "noise": 0.25}

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.versions, self.noise = self.settings["versions"], self.settings["noise"]
        if not (isinstance(self.versions, Integral) and int(self.versions) >= 1):
            raise InputError(f"versions must be a whole number from 1, not {self.versions!r}.")
        if not (isinstance(self.noise, Real) and 0 <= float(self.noise) < np.inf):
            raise InputError(f"noise must be a number from 0, not {self.noise!r}.")
        self.versions, self.noise = int(self.versions), float(self.noise)
        size = self.features + 1
        parts: list[tuple[slice, Resolvent]] = [(slice(size, None), Simplex())]
        if self.resolvent is not None:
            parts.append((slice(size), self.resolvent))
        self.resolvent = Product(*parts)
        self.x0 = np.concatenate([self.x0, np.full(self.versions, 1 / self.versions)])

    def operator(self, X: Matrix, y: Any, weight: float) -> Operator:
        shape = (self.versions, *X.shape)
        if (entries := np.prod(shape, dtype=float)) > _MOST_ENTRIES:
            raise InputError(
                f"robust-logistic needs {entries / 2**27:.0f} GiB for one client's noisy rows. "
                "Use fewer features, or the problem logistic."
            )
        noisy = np.empty(shape)
        # A row seeds its own noise, so the problem is the same however the rows are split.
        for index, row in enumerate(np.asarray(X.toarray() if hasattr(X, "toarray") else X)):
            # Single precision and no negative zero: rounding in the scaling must not change it.
            key = zlib.crc32((row + 0.0).astype(np.float32).tobytes())
            random = np.random.default_rng([self.seed, key])
            noisy[:, index] = random.normal(row, self.noise, (self.versions, len(row)))
        return RobustLogistic(noisy, y, l2=self.l2, weight=weight)

    def solution(self, x: Array) -> Array:
        return super().solution(x[: self.features + 1])
