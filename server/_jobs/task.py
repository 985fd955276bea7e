"""What a job solves. This base holds a user's own operators; `Workload` makes them from data."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from fedroot._errors import InputError
from fedroot._types import Array, Operator, Resolvent
from fedroot.server._engines import Engine
from fedroot.server._jobs.assembly import traits_of
from fedroot.server._run import Result
from fedroot.strategies import Federation, Traits

# run.json lists the clients one by one only up to this many.
_MOST_LISTED = 1000


class Task:
    """One operator per client, and a start. It serves any number of runs.

    `resolvent` is T's, where the task sets it and not the strategy.
    """

    def __init__(
        self, operators: Sequence[Operator], x0: Array, resolvent: Resolvent | None = None
    ) -> None:
        self.operators, self.x0, self.resolvent = operators, x0, resolvent

    @cached_property
    def traits(self) -> Traits:
        return traits_of(self.operators)

    def solution(self, x: Array) -> Array:
        """The part of x that solution.npy holds."""
        return x

    def metrics(self, x: Array, engine: Engine | None = None) -> dict[str, float]:
        """More columns for each scored round. `engine` is where the operators are."""
        return {}

    def describe(self) -> dict[str, Any]:
        """What run.json says about the task."""
        start = hashlib.sha256(repr(self.x0.shape).encode() + self.x0.tobytes()).hexdigest()
        return {
            "fingerprint": {"clients": len(self.operators), "x0": start},
            "unknowns": self.x0.size,
            "clients": self._sizes(),
        }

    def _sizes(self) -> list[dict[str, Any]]:
        """Each client's rows, if the operators are at hand and have some."""
        if not isinstance(self.operators, list) or len(self.operators) > _MOST_LISTED:
            return []
        rows = [traits_of([operator]).rows for operator in self.operators]
        return [{"name": str(i), "rows": count} for i, count in enumerate(rows) if any(rows)]

    def check_same(self, folder: Path, record: dict[str, Any]) -> None:
        """Refuse to go on with a run of another task."""
        then, now = record["fingerprint"], self.describe()["fingerprint"]
        if then["clients"] != now["clients"]:
            raise cannot_resume(folder, f"had {then['clients']} clients, not {now['clients']}")
        if then["x0"] != now["x0"]:
            raise cannot_resume(folder, "began at another x0 (if x0 is random, give it a seed)")

    def prepare(self, folder: Path) -> None:
        """Write the task's own files, before the first round."""

    def finish(self, folder: Path, result: Result, federation: Federation) -> dict[str, Any]:
        """Write what follows from a sound answer, and return more fields for run.json."""
        return {}


def cannot_resume(folder: Path, difference: str) -> InputError:
    """The error for a call from Python that does not match the run that it is to resume."""
    return InputError(
        f"The run in {folder} {difference}. Make the same call as then, or start a new run with "
        "another out or with overwrite=True."
    )
