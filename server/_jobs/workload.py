"""A data set as a simulated federation: its model, and one operator per client."""

from pathlib import Path
from typing import Any

import numpy as np

from fedroot import _models
from fedroot._errors import InputError
from fedroot._saved_model import held_out_scores, write_weights
from fedroot._types import Array
from fedroot.data import load
from fedroot.server._jobs.options import RunOptions
from fedroot.server._jobs.task import Task
from fedroot.server._run import Result
from fedroot.server._storage import write_json


class Workload(Task):
    """Loaded once, it serves any number of runs that share the data and the model."""

    def __init__(self, options: RunOptions) -> None:
        self.data = load(options.data)
        preparation, shards = self.data.preparation, self.data.shards
        rows = sum(len(shard.y) for shard in shards)
        self.model_arguments = options.model_arguments(
            preparation.problem, len(preparation.features), len(preparation.classes), rows
        )
        self.model = _models.build(**self.model_arguments)
        operators = [
            self.model.operator(shard.X, shard.y, len(shards) * len(shard.y) / rows)
            for shard in shards
        ]
        super().__init__(operators, self.model.x0, self.model.resolvent)

    def solution(self, x: Array) -> Array:
        return self.model.solution(x)

    def metrics(self, x: Array) -> dict[str, float]:
        """Accuracy or RMSE over all training rows, and as `test_…` over the held-out ones."""
        solution, metrics = self.model.solution(x), {}
        for prefix, shards in (("", self.data.shards), ("test_", self.data.test)):
            shards = [shard for shard in shards if len(shard.y)]
            scores = [self.model.metrics(solution, shard.X, shard.y) for shard in shards]
            rows = [len(shard.y) for shard in shards]
            metrics |= {prefix + name: v for name, v in _models.pooled(scores, rows).items()}
        return metrics

    def describe(self) -> dict[str, Any]:
        """What run.json says about the data and the model."""
        classes = self.data.preparation.classes
        clients = [{"name": shard.name, "rows": len(shard.y)} for shard in self.data.shards]
        for client, shard in zip(clients, self.data.shards, strict=True):
            if classes:
                client["labels"] = np.bincount(shard.y.astype(int), minlength=len(classes)).tolist()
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

    def finish(self, folder: Path, result: Result) -> dict[str, Any]:
        solution = self.solution(result.x)
        write_weights(folder, self.data.preparation, solution)
        return {"held_out": held_out_scores(self.model, solution, self.data)}
