"""Finding and reading the runs that a report is about.

A comparison has a folder per strategy, which holds the first seed's run and a folder `seed-N` for
each further one. Their run.json has the field `comparison`, which tells them from other runs.
"""

import hashlib
import json
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fedroot._algorithms import STRATEGY_NAMES
from fedroot._errors import InputError
from fedroot._models import METRICS
from fedroot._types import Array
from fedroot.server import OWN_COLUMNS, RunFolder

_REPEAT = re.compile(r"seed-\d+")
_PLAIN_NAME = re.compile(r"(?!seed-\d+$|plots$|checkpoints$)[a-z0-9][a-z0-9_-]{0,59}", re.I | re.A)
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
        own, chosen = (STRATEGY_NAMES.get(name, name) for name in (self.name, self.algorithm))
        if self.algorithm not in STRATEGY_NAMES:
            chosen = self.runs[0].record.get("label", chosen)
        if own.lower() == chosen.lower():
            return chosen
        return own if chosen.lower() in own.lower() else f"{own} ({chosen})"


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
        return next((name for name in self._metrics if self.has(name)), None)

    @property
    def more_columns(self) -> list[str]:
        """Those that `evaluate` or a strategy added to the history."""
        columns = dict.fromkeys(
            name for run in self.runs for row in run.history[:1] for name in row
        )
        known = (*OWN_COLUMNS, *self._metrics, *["delta"] * ("epsilon" in columns))
        return [name for name in columns if name not in known and self.has(name)]

    @property
    def _metrics(self) -> list[str]:
        """A run from Python has no model of ours, and any such column is the user's own."""
        return [] if "unknowns" in self.record else _METRICS

    def has(self, column: str) -> bool:
        return any(np.isfinite(run.column(column)).any() for run in self.runs)


def file_name(name: str) -> str:
    """A user's name for something, as the name of a file that no other name shares.

    >>> file_name("FedAvg"), file_name("../lr = 0.1")[:7]
    ('FedAvg', 'lr-0-1-')
    """
    if _PLAIN_NAME.fullmatch(name):
        return name
    words = re.findall("[A-Za-z0-9]+", name[:50])
    return "-".join([*words, hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]])


def run_path(folder: Path, strategy: str, seed: int, first_seed: int) -> Path:
    """Where a comparison in `folder` keeps a run."""
    own = folder / file_name(strategy)
    return own if seed == first_seed else own / f"seed-{seed}"


def compared_runs(folder: Path) -> dict[str, list[Path]]:
    """The folders of each strategy's runs in a comparison. Other runs nearby are not listed."""
    found: dict[str, list[Path]] = {}
    for own in sorted(folder.glob("*")):
        repeats = [path for path in own.glob("seed-*") if _REPEAT.fullmatch(path.name)]
        for path in (own, *repeats):
            for name in _planned(path):
                if file_name(name) == own.name:
                    found.setdefault(name, []).append(path)
    return found


def _planned(path: Path) -> list[str]:
    """The strategies of the comparison that a run is part of, if it is part of one."""
    try:
        record = json.loads((path / "run.json").read_bytes())
        return list(map(str, record["comparison"]["strategies"])) if "format" in record else []
    except (OSError, ValueError, TypeError, KeyError):
        return []


def report_folder(run: Path) -> Path:
    """The folder whose report shows a run: its comparison's, or its own."""
    run_itself = run.resolve()
    depth = 2 if _REPEAT.fullmatch(run_itself.name) else 1
    if len(run_itself.parents) >= depth and _planned(run):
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
    # A resumed comparison may have gained strategies or seeds.
    plans = [run.record["comparison"] for each in series for run in each.runs]
    plan = max(plans, key=lambda plan: (len(plan["strategies"]), len(plan["seeds"])))
    places = {name: place for place, name in enumerate(plan["strategies"])}
    return Study(sorted(series, key=lambda each: places.get(each.name, len(places))), plan)
