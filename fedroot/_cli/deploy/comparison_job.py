"""A comparison whose jobs are orders to a server."""

import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fedroot._cli.console import say
from fedroot._cli.deploy.following import Outcome, follow, settle
from fedroot._cli.deploy.submitting import go_on
from fedroot._errors import InputError
from fedroot.experiments import ComparisonJob
from fedroot.server import Controls, RunFolder, deployment, stored_options

_STOPS_ALL = ("interrupted", "incomplete", "failed")


@dataclass
class DeployedComparison(ComparisonJob):
    """A run that is refused or loses a site ends the comparison, with `stopped_as` its status."""

    jobs: Mapping[str, Any]
    control: deployment.Control = field(kw_only=True)
    stopped_as: str | None = field(default=None, init=False)
    _next_id: str = field(default_factory=lambda: uuid.uuid4().hex, init=False)

    @contextmanager
    def opened(self) -> Iterator[Mapping[str, Any]]:
        """An earlier comparison is deleted only once the sites have accepted the first run."""
        assert self.folder is not None
        self.control.require_ready()
        if self.overwrite and any(self.folder.glob("*")):
            say("Checking that the sites accept the first run, before anything is replaced.")
            first = next(iter(self.jobs.values()))
            with tempfile.TemporaryDirectory(dir=self.folder) as scratch:
                options = replace(first.options, rounds=0)
                trial = replace(first, out=scratch, options=options, id=self._next_id)
                self._end(Path(scratch), follow(self.control, trial, self.console.interrupted))
            if self.stopped_as:
                raise KeyboardInterrupt
        yield self.jobs

    def check_resumable(self, job: Any, path: Path) -> None:
        record = RunFolder(path).read_record()
        if "deployment" not in record:
            raise InputError(f"The run in {path} is a simulation. Choose another --out.")
        job.options.resumed(path, record["options"])
        place, names = record["deployment"], [client["name"] for client in record["clients"]]
        then = stored_options(record).data, names, place.get("dataset"), place.get("package")
        if then != (job.options.data, job.sites, job.dataset, job.package):
            raise InputError(
                f"The run in {path} had other sites or data. Give the same options, or start a new "
                "comparison in another folder."
            )

    def carry_out(self, job: Any, label: str, path: Path | None, fields: dict[str, Any]) -> Any:
        assert path is not None
        if self.resume and (path / "run.json").exists():
            return self._end(path, self._go_on(job, path))
        order = replace(job, out=str(path.absolute()), id=self._next_id, fields=job.fields | fields)
        self._next_id = uuid.uuid4().hex
        return self._end(path, follow(self.control, order, self.console.interrupted, label=label))

    def _go_on(self, job: deployment.Order, path: Path) -> Outcome:
        record = RunFolder(path).read_record()
        then, now = stored_options(record), job.options
        changes = {
            name: getattr(now, name)
            for name in Controls.MAY_CHANGE
            if getattr(now, name) != getattr(then, name)
        }
        status = record["status"]
        if status == "diverged" or not (changes or status in ("running", *_STOPS_ALL)):
            return Outcome(status, record["message"], True)
        return go_on(path, (), changes, self.console.interrupted)

    def _end(self, path: Path, outcome: Outcome) -> Outcome:
        try:
            settle(path, outcome)
        except InputError as error:
            if not any(self.runs.values()):
                raise
            say(f"Error: {error}")  # The runs so far still get their report.
        if outcome.status not in _STOPS_ALL:
            return outcome
        self.stopped_as = outcome.status
        return outcome._replace(status="interrupted")
