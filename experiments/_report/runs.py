"""Finding and reading the runs that a report is about.

A comparison has a folder per strategy, which holds the first seed's run and a folder `seed-N` for
each further one. Their run.json has the field `comparison`, which tells them from other runs.
"""

import json
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fedroot._algorithms import ALGORITHMS
from fedroot._errors import InputError
from fedroot._models import METRICS
from fedroot._types import Array
from fedroot.server._storage.folder import RunFolder

_REPEAT = re.compile(r"seed-\d+")
_METRICS = [prefix + name for prefix in ("test_", "") for name in METRICS]


@dataclass(frozen=True)
class StoredRun:
    path: Path
    record: dict[str, Any]
    history: list[dict[str, Any]]

    @property
    def status(self) -> str:
        return self.record["status"]

    @property
    def diverged(self) -> bool:
        return self.status == "diverged"

    @property
    def ended(self) -> bool:
        """Whether the algorithm had its full chance."""
        return self.status in ("finished", "converged", "diverged", "stopped")

    @property
    def seed(self) -> int:
        return self.record["options"].get("seed", 0)

    def column(self, name: str) -> Array:
        """One value per round, NaN where it was not scored. "bytes" counts both directions."""
        if name == "bytes":
            return self.column("bytes_up") + self.column("bytes_down")
        return np.array([row.get(name, math.nan) for row in self.history], dtype=float)

    def last(self, name: str) -> float:
        """The value in the last round: NaN if the run stopped before that round was scored."""
        values = self.column(name)
        return float(values[-1]) if len(values) else math.nan


@dataclass(frozen=True)
class Series:
    """One strategy's runs, in the order of their seeds."""

    name: str
    runs: list[StoredRun]

    @property
    def counted(self) -> list[StoredRun]:
        """The runs behind a median. One that was cut short counts only if all were."""
        return [run for run in self.runs if run.ended] or self.runs

    @property
    def algorithm(self) -> str:
        """The strategy that ran, which for `auto` is the one that it chose."""
        return self.runs[0].record.get("strategy", self.name)

    @property
    def reason(self) -> str:
        """Why `auto` chose as it did. A search settles that before the run."""
        record = self.runs[0].record
        return record.get("reason") or record.get("tuning", {}).get("reason", "")

    @property
    def label(self) -> str:
        own, chosen = (ALGORITHMS.get(name, name) for name in (self.name, self.algorithm))
        return own if own == chosen else f"{own} ({chosen})"


@dataclass(frozen=True)
class Study:
    """One run, or a comparison, whose `plan` has its `strategies`, `seeds` and `left_out`."""

    series: list[Series]
    plan: dict[str, Any] | None = None

    @property
    def runs(self) -> list[StoredRun]:
        return [run for series in self.series for run in series.runs]

    @property
    def record(self) -> dict[str, Any]:
        """A run.json, for what all runs share: the data, the model and the command."""
        return self.runs[0].record

    @property
    def source(self) -> str:
        """The data's name, without the folders above it."""
        source = (self.record["options"].get("data") or {}).get("source") or ""
        return Path(source).name or source

    @property
    def residual_kind(self) -> str:
        return self.record.get("residual_kind", "residual")

    @property
    def metric(self) -> str | None:
        """The column that says how good the model is: on held-out rows, if there are any."""
        return next((name for name in _METRICS if self.has(name)), None)

    def has(self, column: str) -> bool:
        return any(np.isfinite(run.column(column)).any() for run in self.runs)


def run_path(folder: Path, strategy: str, seed: int, first_seed: int) -> Path:
    """Where a comparison in `folder` keeps a run."""
    return folder / strategy if seed == first_seed else folder / strategy / f"seed-{seed}"


def compared_runs(folder: Path) -> dict[str, list[Path]]:
    """The folders of each strategy's runs in a comparison. Other runs nearby are not listed."""
    found = {}
    for name in ALGORITHMS:
        repeats = [path for path in (folder / name).glob("seed-*") if _REPEAT.fullmatch(path.name)]
        if paths := [path for path in (folder / name, *repeats) if _is_compared(path)]:
            found[name] = paths
    return found


def _is_compared(path: Path) -> bool:
    try:
        return {"format", "comparison"} <= set(json.loads((path / "run.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return False


def report_folder(run: Path) -> Path:
    """The folder whose report shows a run: its comparison's, or its own."""
    run_itself = run.resolve()
    depth = 2 if _REPEAT.fullmatch(run_itself.name) else 1
    if len(run_itself.parents) >= depth and _is_compared(run):
        folder = run_itself.parents[depth - 1]
        members = [path for paths in compared_runs(folder).values() for path in paths]
        if run_itself in members and not (folder / "run.json").exists():
            as_given = run.parents[depth - 1] if len(run.parents) >= depth else folder
            return as_given if as_given.resolve() == folder else folder
    return run


def read_run(path: Path) -> StoredRun:
    folder = RunFolder(path)
    record = folder.read_record()
    try:
        return StoredRun(path, record, folder.read_history())
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path / 'history.csv'} is damaged. Restore it, or run again.") from error


def read_study(folder: Path) -> Study:
    """The run in `folder`, or else the comparison there."""
    if (folder / "run.json").exists() or not (found := compared_runs(folder)):
        run = read_run(folder)
        name = run.record["options"].get("strategy") or run.record.get("strategy", "run")
        return Study([Series(name, [run])])
    series = [
        Series(name, sorted(map(read_run, paths), key=lambda run: run.seed))
        for name, paths in found.items()
    ]
    plan = series[0].runs[0].record["comparison"]
    places = {name: place for place, name in enumerate(plan["strategies"])}
    return Study(sorted(series, key=lambda each: places.get(each.name, len(places))), plan)
