"""A deployed run, new or resumed: agreement between the sites, then the usual loop and records."""

import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from fedroot import _checks
from fedroot._errors import ClientsGoneError, InputError
from fedroot._types import Payload
from fedroot._wire import mask_groups
from fedroot.data import listing
from fedroot.server._deploy import agreement
from fedroot.server._deploy.questions import SitePanel
from fedroot.server._deploy.results import deliver_model, metric_columns
from fedroot.server._deploy.sites import Sites
from fedroot.server._deploy.tasks import PackageTask, TableTask
from fedroot.server._jobs import RunOptions
from fedroot.server._run import Result, Row, Run, remote_scorer
from fedroot.server._storage import (
    Recorder,
    RunFolder,
    already_at,
    last_round,
    load_checkpoint,
    versions,
)
from fedroot.strategies import Driver


@dataclass(frozen=True)
class Order:
    """What to run, on which sites, into which folder.

    `id` names the run at the sites, and stays when it is resumed. `fields` go into run.json.
    `roster` has each site's public key, and `dataset` picks one of the files that sites offer.
    `package` is the installed module that makes the operators, if they are not of a table.
    """

    out: str
    options: RunOptions
    sites: list[str]
    patience: float
    left_out: list[str] = field(default_factory=list)
    resume: bool = False
    overwrite: bool = False
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    fields: dict[str, Any] = field(default_factory=dict)
    roster: dict[str, str] = field(default_factory=dict)
    dataset: str | None = None
    package: str | None = None

    def __post_init__(self) -> None:
        _checks.number("--patience", self.patience, above=0)
        if not self.sites:
            raise InputError("No site is left to run on.")
        if self.options.secure and not self.resume:
            mask_groups(len(self.sites))

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Order":
        others = {key: value for key, value in fields.items() if key != "options"}
        return cls(options=RunOptions.from_json(fields["options"]), **others)


@dataclass
class DeployedJob:
    """Carries out an order in a ServerApp. `place` is added to run.json's `deployment`."""

    order: Order
    connect: Callable[[], Sites]
    place: dict[str, Any]
    tell: Callable[[str], None]
    show: Callable[[Row], None]
    interrupted: Callable[[], bool]
    began: Callable[[], None]

    def run(self) -> Result:
        """Nothing in the folder changes before all sites have shown that their data fits."""
        order, folder = self.order, RunFolder(Path(self.order.out))
        task = self._task = (
            PackageTask(order.package, self.tell)
            if order.package
            else TableTask(order.options, folder.path, self.tell)
        )
        if order.resume:
            record, checkpoint = folder.read_record(), load_checkpoint(folder.path)
            task.restore()
            self._check_rounds(checkpoint)
            self._check_groups(record)
            self.open(record["fingerprint"])
        else:
            record = {"versions": versions(), "fingerprint": self.open({}), **order.fields}
            record, checkpoint = record | task.agree(self._panel), None
        task.prepare(self._panel, record)
        self._note_order(record)
        run = self._new_run()
        if not order.resume:
            # Let the strategy object to these operators while an earlier run is still there.
            run.begin(task.x0)
            folder.check_free(order.overwrite)
            folder.clear()
            task.write()
        elif checkpoint and self._same_sites(checkpoint):
            run.restore(checkpoint["run"])
        elif checkpoint:
            run.take_over(checkpoint["run"])
        return self._record(folder, record, run)

    def open(self, seals: Mapping[str, str]) -> dict[str, str]:
        """Connect, and get the sites' consent. Takes and returns the seals of their files."""
        order = self.order
        self._sites = self.connect()
        roster = {name: order.roster.get(name, "") for name in order.sites}
        if order.options.secure:
            self._sites.mask(order.id, roster)
        self._panel = SitePanel(self._sites)
        return agreement.propose(
            self._panel, order.options, roster, order.dataset, seals, order.package
        )

    def _check_groups(self, record: dict[str, Any]) -> None:
        """Sums over a group with and without a site would differ by that site's own numbers."""
        names = sorted(client["name"] for client in record["clients"])
        for group in mask_groups(len(names)) if self.order.options.secure else ():
            members = [names[client] for client in group]
            if 0 < len(set(members) - set(self.order.sites)) < len(members):
                raise InputError(
                    f"The sites {listing(members)} mask together, so a masked run goes on with all "
                    "of them or without all. Two sums would else give a site away by subtraction."
                )

    def _note_order(self, record: dict[str, Any]) -> None:
        order = self.order
        record["options"] = order.options.to_json()
        kept = {"id": order.id, "patience": order.patience, "left_out": order.left_out}
        kept |= {"dataset": order.dataset, "package": order.package}
        record["deployment"] = record.get("deployment", {}) | self.place | kept
        if order.left_out and self._caveat() not in record["notes"]:
            record["notes"].append(self._caveat())

    def _new_run(self) -> Run:
        options = self.order.options
        driver = Driver(options.make_strategy(self._task.resolvent), self._sites)
        return Run(
            driver,
            partial(remote_scorer, columns=metric_columns),
            tol=options.tol,
            until_exact=options.until_exact,
            score_every=options.score_every or 1,
        )

    def _same_sites(self, checkpoint: Payload) -> bool:
        return checkpoint["run"]["driver"]["federation"]["names"] == sorted(self.order.sites)

    def _check_rounds(self, checkpoint: Payload | None) -> None:
        if checkpoint:
            done = last_round(checkpoint)
            if done + (not self._same_sites(checkpoint)) > self.order.options.rounds:
                raise already_at(done)

    def _record(self, folder: RunFolder, record: dict[str, Any], run: Run) -> Result:
        task = self._task
        recorder = Recorder(folder, record, task.solution, interval=0)
        recorder.update(status="running", message="")
        self.began()
        run.observers.append(lambda run: self.show(run.history[-1]))
        if run.history:
            recorder.checkpoint(run)
            self.show(run.history[-1])
        try:
            result = recorder.drive(run, task.x0, self.order.options.rounds, self.interrupted)
        except ClientsGoneError as error:
            recorder.update(status="incomplete", message=str(error))
            raise
        except SystemExit:
            recorder.update(status="interrupted", message="The server stopped.")
            raise
        if run.sound:
            recorder.update(**task.finish(self._panel, result, run.driver.federation))
            result = replace(result, status=record["status"], message=record["message"])
        remarks = [result.message, self._caveat() if self.order.left_out else ""]
        result = replace(result, message=" ".join(filter(None, remarks)))
        recorder.update(message=result.message, evaluations=_evaluations(result.history))
        if run.sound and result.status in ("finished", "converged"):
            self._deliver(folder)
        return result

    def _deliver(self, folder: RunFolder) -> None:
        if missed := deliver_model(self._panel, folder.path):
            self.tell(
                f"Warning: the model did not reach {listing(missed)}. Resume to send it again."
            )

    def _caveat(self) -> str:
        return f"Without {', '.join(self.order.left_out)}: this fits the other sites' rows only."


def _evaluations(history: Sequence[Mapping[str, Any]]) -> dict[str, int]:
    spent = [row["evaluation_bytes"] for row in history if not math.isnan(row["evaluation_bytes"])]
    return {"rounds": len(spent), "bytes": int(sum(spent))}
