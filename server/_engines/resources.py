"""What each Ray worker reserves, and so how many workers fit."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from fedroot import _checks
from fedroot._errors import InputError


class Resources(NamedTuple):
    """`client_resources`, in Flower's words."""

    num_cpus: float = 1.0
    num_gpus: float = 0.0

    @classmethod
    def read(cls, given: Any) -> "Resources":
        if given is None:
            return cls()
        if not isinstance(given, Mapping):
            raise InputError(
                f"client_resources must be a dict such as {{'num_cpus': 2}}, not {given!r}."
            )
        if strange := [key for key in given if key not in cls._fields]:
            raise InputError(f"client_resources takes num_cpus and num_gpus, not {strange[0]!r}.")
        # Ray counts in ten-thousandths.
        cpus = _checks.number("num_cpus", given.get("num_cpus", 1), least=1e-4)
        gpus = _checks.number("num_gpus", given.get("num_gpus", 0), least=0)
        for name, amount in zip(cls._fields, (cpus, gpus), strict=True):
            if amount > 1 and amount % 1:
                raise InputError(f"{name} must be a whole number or below 1, not {amount:g}.")
        return cls(cpus, gpus)

    def fit(self, node: Mapping[str, float]) -> int:
        """How many workers a node with these resources holds. None of them spans two GPUs."""
        count = math.floor(node.get("CPU", 0) / self.num_cpus + 1e-9)
        if not self.num_gpus:
            return count
        gpus = int(node.get("GPU", 0))
        if self.num_gpus < 1:
            return min(count, gpus * math.floor(1 / self.num_gpus + 1e-9))
        return min(count, gpus // int(self.num_gpus))

    def __str__(self) -> str:
        return f"{self.num_cpus:g} CPU" + (f" and {self.num_gpus:g} GPU" if self.num_gpus else "")
