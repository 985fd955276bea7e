"""A deployed run, new or resumed: agreement between the sites, then the usual loop and records."""

import json
import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from fedroot import _checks, _models
from fedroot._errors import ClientsGoneError, InputError
from fedroot._saved_model import pool_scores, write_weights
from fedroot._types import Array, Payload
from fedroot.data import Preparation, agree, counted
from fedroot.server._deploy.sites import Sites
from fedroot.server._jobs.options import RunOptions
from fedroot.server._run.loop import Result, Row, Run
from fedroot.server._run.scoring import Scores, remote_scorer
from fedroot.server._storage import checkpoints
from fedroot.server._storage.folder import RunFolder, versions, write_json
from fedroot.server._storage.recorder import Recorder
from fedroot.strategies import Driver


@dataclass(frozen=True)
class Order:
    """What to run, on which sites, into which folder.

    `id` names the run at the sites, and stays when it is resumed. `fields` go into run.json.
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

    def __post_init__(self) -> None:
        _checks.number("--patience", self.patience, above=0)
        if not self.sites:
            raise InputError("No site is left to run on.")

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Order":
        return replace(cls(**fields), options=RunOptions.from_json(fields["options"]))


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
        if order.resume:
            record, checkpoint = folder.read_record(), checkpoints.load(folder.path)
            preparation = _stored_preparation(folder)
            self._check_rounds(checkpoint)
            self._sites = self.connect()
        else:
            self._sites = self.connect()
            (record, preparation), checkpoint = self._agree(), None
        self._prepare(record, preparation)
        model = _models.build(**record["model"])
        run = self._new_run(model)
        if not order.resume:
            # Let the strategy object to these operators while an earlier run is still there.
            run.begin(model.x0)
            folder.check_free(order.overwrite)
            folder.clear()
            write_json(folder.path / "preparation.json", preparation.to_json())
        elif checkpoint and self._same_sites(checkpoint):
            run.restore(checkpoint["run"])
        elif checkpoint:
            run.take_over(checkpoint["run"])
        return self._record(folder, record, run, model, preparation)

    def _agree(self) -> tuple[dict[str, Any], Preparation]:
        options = self.order.options
        replies = self._sites.ask_each("site.summarise", spec=json.dumps(asdict(options.data)))
        summaries = {name: json.loads(reply["summary"]) for name, reply in replies.items()}
        preparation = agree(summaries, options.data)
        rows, features = sum(preparation.rows.values()), preparation.layout.width
        headline = f"{counted(rows, 'row')}, {counted(features, 'feature')}, "
        notes = [f"{headline}{counted(len(replies), 'site')}.", *preparation.notes]
        for line in (*notes, *(f"Warning: {warning}" for warning in preparation.warnings)):
            self.tell(line)
        classes = list(preparation.classes)
        return {
            "versions": versions(),
            **self.order.fields,
            "model": options.model_arguments(preparation.problem, features, len(classes), rows),
            "fingerprint": {name: reply["digest"] for name, reply in replies.items()},
            "classes": classes,
            "notes": [*notes, *preparation.warnings],
        }, preparation

    def _prepare(self, record: dict[str, Any], preparation: Preparation) -> None:
        """Send each site its job, and note in `record` who takes part."""
        order = self.order
        _models.build(**record["model"])  # A bad setting is our error, and not each site's.
        rows = {name: preparation.rows[name] for name in order.sites}
        job = {
            "spec": asdict(order.options.data),
            # The sites need not learn each other's names and sizes.
            "preparation": replace(preparation, rows={}).to_json(),
            "model": record["model"],
        }
        jobs = {
            name: job
            | {
                "weight": len(rows) * own / sum(rows.values()),
                "digest": record["fingerprint"][name],
            }
            for name, own in rows.items()
        }
        self._counts = self._sites.prepare({name: json.dumps(job) for name, job in jobs.items()})
        self.tell(
            "Answering: " + ", ".join(f"{k} ({counted(v, 'row')})" for k, v in rows.items()) + "."
        )
        for name, counts in self._counts.items():
            if counts["warnings"]:
                self.tell(f"Warning: some cells of site {name!r} fit no feature. Its log has them.")
        record["options"] = order.options.to_json()
        record["clients"] = [
            {"name": name} | {key: counts[key] for key in ("rows", "labels") if key in counts}
            for name, counts in self._counts.items()
        ]
        kept = {"id": order.id, "patience": order.patience, "left_out": order.left_out}
        record["deployment"] = record.get("deployment", {}) | self.place | kept
        if order.left_out and self._caveat() not in record["notes"]:
            record["notes"].append(self._caveat())

    def _new_run(self, model: _models.Model) -> Run:
        options = self.order.options
        driver = Driver(options.make_strategy(model.resolvent), self._sites)
        return Run(
            driver,
            self._score,
            tol=options.tol,
            until_exact=options.until_exact,
            score_every=options.score_every or 1,
        )

    def _score(self, driver: Driver, x: Array) -> Scores:
        scores = remote_scorer(driver, x)
        for prefix in ("", "test_"):
            if pooled := self._pooled(prefix):
                scores |= {prefix + name: value for name, value in pooled["overall"].items()}
        return scores

    def _pooled(self, prefix: str) -> dict[str, Any] | None:
        """The last evaluation's scores on the training rows, or with "test_" the held-out ones."""
        each = {}
        for name, metrics in self._sites.link.metrics.items():
            if rows := self._counts[name][f"{prefix}rows"]:
                wanted = [key for key in metrics if key.startswith("test_") == bool(prefix)]
                each[name] = {"rows": rows} | {k.removeprefix(prefix): metrics[k] for k in wanted}
        alike = len({tuple(scores) for scores in each.values()}) == 1
        return pool_scores(each) if alike else None

    def _same_sites(self, checkpoint: Payload) -> bool:
        return checkpoint["run"]["driver"]["federation"]["names"] == sorted(self.order.sites)

    def _check_rounds(self, checkpoint: Payload | None) -> None:
        if checkpoint:
            done = checkpoints.last_round(checkpoint)
            if done + (not self._same_sites(checkpoint)) > self.order.options.rounds:
                raise checkpoints.already_at(done)

    def _record(
        self,
        folder: RunFolder,
        record: dict[str, Any],
        run: Run,
        model: _models.Model,
        preparation: Preparation,
    ) -> Result:
        recorder = Recorder(folder, record, model.solution, interval=0)
        recorder.update(status="running", message="")
        self.began()
        run.observers.append(lambda run: self.show(run.history[-1]))
        if run.history:
            recorder.checkpoint(run)
            self.show(run.history[-1])
        try:
            result = recorder.drive(run, model.x0, self.order.options.rounds, self.interrupted)
        except ClientsGoneError as error:
            recorder.update(status="incomplete", message=str(error))
            raise
        except SystemExit:
            recorder.update(status="interrupted", message="The server stopped.")
            raise
        scored = not math.isnan(result.history[-1]["evaluation_bytes"])
        if run.sound:
            write_weights(folder.path, preparation, model.solution(result.x))
            if self._sites.link.metrics or not scored:
                recorder.update(held_out=self._pooled("test_") if scored else None)
        remarks = [result.message, self._caveat() if self.order.left_out else ""]
        result = replace(result, message=" ".join(filter(None, remarks)))
        recorder.update(message=result.message, evaluations=_evaluations(result.history))
        return result

    def _caveat(self) -> str:
        return f"Without {', '.join(self.order.left_out)}: this fits the other sites' rows only."


def _evaluations(history: Sequence[Mapping[str, Any]]) -> dict[str, int]:
    spent = [row["evaluation_bytes"] for row in history if not math.isnan(row["evaluation_bytes"])]
    return {"rounds": len(spent), "bytes": int(sum(spent))}


def _stored_preparation(folder: RunFolder) -> Preparation:
    path = folder.path / "preparation.json"
    try:
        return Preparation.from_json(json.loads(path.read_bytes()))
    except (OSError, json.JSONDecodeError, UnicodeError) as error:
        raise InputError(f"{path} is missing or damaged. Restore it, or run again.") from error
