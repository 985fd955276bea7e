"""What a deployed run solves: a model of the sites' tables, or the problem of a user's package."""

import json
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from fedroot import _models
from fedroot._errors import InputError
from fedroot._types import Array, Resolvent
from fedroot.data import FormulaPreparation, preparation_from_json
from fedroot.server._deploy import agreement
from fedroot.server._deploy.questions import SitePanel
from fedroot.server._deploy.results import held_out
from fedroot.server._inference import conclude
from fedroot.server._jobs import RunOptions
from fedroot.server._run import Result
from fedroot.server._storage import write_json
from fedroot.strategies import Federation, starting_point


class TableTask:
    """A built-in model. A new run calls `agree`, and a resumed one `restore`; then `prepare`."""

    x0: Array
    resolvent: Resolvent | None

    def __init__(self, options: RunOptions, folder: Path, tell: Callable[[str], None]) -> None:
        self._options, self._folder, self._tell = options, folder, tell

    def agree(self, panel: SitePanel) -> dict[str, Any]:
        """Settle the problem with the sites, and return what run.json says of it."""
        agreed, self._preparation = agreement.agree(panel, self._options, self._tell)
        return agreed

    def restore(self) -> None:
        """Read what was agreed from the run's folder."""
        path = self._folder / "preparation.json"
        try:
            self._preparation = preparation_from_json(json.loads(path.read_bytes()))
        except (OSError, json.JSONDecodeError, UnicodeError) as error:
            raise InputError(f"{path} is missing or damaged. Restore it, or run again.") from error

    def prepare(self, panel: SitePanel, record: dict[str, Any]) -> None:
        """Have the sites make their operators."""
        self._sizes = agreement.prepare(panel, self._preparation, record, self._tell)
        agreed = self._preparation
        shared = isinstance(agreed, FormulaPreparation) and agreed.design.event_times
        if shared and sum(self._sizes.values()) != sum(agreed.rows.values()):
            raise InputError(
                "The shared baseline hazard has the event times of all the run's sites, so it "
                "cannot go on without one. Start a new run."
            )
        self._model = _models.build(**record["model"])
        self.x0, self.resolvent = self._model.x0, self._model.resolvent

    def write(self) -> None:
        """Write the task's own files, before a new run's first round."""
        sized = replace(self._preparation, rows=self._sizes)
        write_json(self._folder / "preparation.json", sized.to_json())

    def solution(self, x: Array) -> Array:
        """The part of x that solution.npy holds."""
        return self._model.solution(x)

    def finish(self, panel: SitePanel, result: Result, federation: Federation) -> dict[str, Any]:
        """Write what follows from a sound answer, and return more fields for run.json."""
        sized, errors = replace(self._preparation, rows=self._sizes), self._options.std_errors
        fields = conclude(self._folder, federation, result, self._model, sized, errors)
        scored = not math.isnan(result.history[-1]["evaluation_bytes"])
        asked = scored and self._options.data.test_fraction
        binary = self._model.classes == 2
        return fields | {"held_out": held_out(panel, result.x, binary) if asked else None}


class PackageTask:
    """A module that the server and the sites have installed. It has the methods of `TableTask`."""

    def __init__(self, package: str, tell: Callable[[str], None]) -> None:
        self._problem, self._tell = _models.InstalledProblem(package), tell
        self.x0, self.resolvent = starting_point(self._problem.start()), self._problem.resolvent

    def agree(self, panel: SitePanel) -> dict[str, Any]:
        return {"unknowns": self.x0.size, "notes": [f"The problem of {self._problem.name}."]}

    def restore(self) -> None:
        pass

    def prepare(self, panel: SitePanel, record: dict[str, Any]) -> None:
        if record["unknowns"] != self.x0.size:
            raise InputError(
                f"The run has {record['unknowns']} unknowns, and {self._problem.name} now has "
                f"{self.x0.size}. Install the package as it was, or start a new run."
            )
        agreement.weigh(panel, record, self._tell, self._problem.counts_rows)

    def write(self) -> None:
        pass

    def solution(self, x: Array) -> Array:
        return x

    def finish(self, panel: SitePanel, result: Result, federation: Federation) -> dict[str, Any]:
        return {}
