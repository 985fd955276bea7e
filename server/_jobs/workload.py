"""A data set as a simulated federation: its model, and one operator per client."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from fedroot import _models
from fedroot._errors import InputError
from fedroot._saved_model import held_out_scores
from fedroot._types import Array, Operator, Payload
from fedroot._wire import Form
from fedroot.data import ClientFiles, FederatedData, Shard, load
from fedroot.server._engines import Clients, Engine, data_budget
from fedroot.server._inference import conclude
from fedroot.server._jobs.options import RunOptions
from fedroot.server._jobs.task import Task
from fedroot.server._run import Result
from fedroot.server._storage import write_json
from fedroot.strategies import Federation

# A larger folder is read by Ray's workers, file by file, and not sent to them.
_SHIPPED_BYTES = 50e6


class Workload(Task):
    """Loaded once, it serves any number of runs that share the data and the model."""

    def __init__(self, options: RunOptions, data: FederatedData | None = None) -> None:
        memory = _SHIPPED_BYTES if options.engine == "ray" else data_budget()
        self.data, self._std_errors = data or load(options.data, memory), options.std_errors
        preparation, rows = self.data.preparation, sum(size.rows for size in self.data.sizes)
        self.model_arguments = options.model_arguments(rows, **preparation.model_options)
        self.model = _models.build(**self.model_arguments)
        count = len(self.data.sizes)
        make = partial(_operator, self.model, count, rows)
        operators: Sequence[Operator]
        if self.data.files is None:
            operators = list(map(make, self.data.shards))
        else:
            operators = Clients(count, partial(_from_file, self.model, make, self.data.files))
        super().__init__(operators, self.model.x0, self.model.resolvent)

    def solution(self, x: Array) -> Array:
        return self.model.solution(x)

    def metrics(self, x: Array, engine: Engine | None = None) -> dict[str, float]:
        """Accuracy or RMSE over all training rows, and as `test_…` over the held-out ones."""
        solution, metrics = self.model.solution(x), dict[str, float]()
        parts = {"": self.data.shards, "test_": self.data.test}
        if engine is not None and self.data.files is not None:
            metrics = _surveyed_metrics(engine, solution)
            # What is left is a separate file of held-out rows, which this process has.
            parts = {prefix: shards for prefix, shards in parts.items() if isinstance(shards, list)}
        for prefix, shards in parts.items():
            shards = [shard for shard in shards if len(shard.y)]
            scores = [self.model.metrics(solution, shard.X, shard.y) for shard in shards]
            rows = [len(shard.y) for shard in shards]
            metrics |= {prefix + name: v for name, v in _models.pooled(scores, rows).items()}
        return metrics

    def describe(self) -> dict[str, Any]:
        """What run.json says about the data and the model."""
        classes = self.data.preparation.classes
        clients = [
            {"name": name, "rows": rows} | ({"labels": labels} if classes else {})
            for name, rows, labels in self.data.sizes
        ]
        return {
            "model": self.model_arguments,
            "fingerprint": self.data.fingerprint,
            "classes": list(classes),
            "notes": [*self.data.notes, *self.data.warnings],
            "clients": clients,
        }

    def check_same(self, folder: Path, record: dict[str, Any]) -> None:
        if self.data.fingerprint != record["fingerprint"]:
            raise InputError(
                f"{record['options']['data']['source']} has changed since the run in {folder} "
                "began. Restore the data, or start a new run."
            )

    def prepare(self, folder: Path) -> None:
        write_json(folder / "preparation.json", self.data.preparation.to_json())

    def finish(self, folder: Path, result: Result, federation: Federation) -> dict[str, Any]:
        model, data = self.model, self.data
        fields = conclude(folder, federation, result, model, data.preparation, self._std_errors)
        return fields | {"held_out": held_out_scores(model, self.solution(result.x), data)}


def _operator(model: _models.Model, clients: int, rows: int, shard: Shard) -> Operator:
    return model.site_operator(shard.X, shard.y, clients * len(shard.y) / rows, clients)


def _from_file(
    model: _models.Model, make: Callable[[Shard], Any], files: ClientFiles, client: int
) -> Operator:
    """A client's operator, with its rows attached so that they are scored where it is."""
    shard, held = files.read(client)
    operator = make(shard)
    operator._scored = model, {"": shard} | ({"test_": held} if held else {})
    return operator


def _surveyed_metrics(engine: Engine, solution: Array) -> dict[str, float]:
    """The metrics over the rows that `_from_file` attached."""
    total = engine.survey(partial(_metric_sums, solution), Form({}, dicts=(":", "test_:")))
    sums: dict[str, dict[str, float]] = {}
    for key, value in total.items():
        prefix, _, name = key.partition(":")
        sums.setdefault(prefix, {})[name] = value
    return {p + name: v for p, own in sums.items() for name, v in _models.metrics_of(own).items()}


def _metric_sums(solution: Array, operator: Any) -> Payload:
    model, shards = operator._scored
    return {
        f"{prefix}:{name}": value
        for prefix, s in shards.items()
        for name, value in _models.metric_sums(model.metrics(solution, s.X, s.y), len(s.y)).items()
    }
