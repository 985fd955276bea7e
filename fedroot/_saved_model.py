"""A trained model with its preparation: its weights by name, its scores, and its predictions."""

import io
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fedroot import _models
from fedroot._errors import InputError
from fedroot._store import write_whole
from fedroot._types import Array, Matrix
from fedroot.data import (
    AnyPreparation,
    FederatedData,
    FormulaPreparation,
    Preparation,
    Rows,
    Shard,
    known_labels,
    preparation_from_json,
    read_for,
    read_new,
    write_rows,
)


def write_weights(folder: Path, preparation: Preparation, solution: Array) -> None:
    """Write weights.csv: a linear model's weights on the scaled and on the original features.

    Rows scaled to length 1 have no weights on the original features, and a network has no weight
    per feature at all.
    """
    if not _models.declared(preparation.problem).linear:
        return
    scaled = np.atleast_2d(solution)
    centres, spreads = preparation.layout.scaling()
    slopes = scaled[:, :-1] / spreads
    original = np.column_stack([slopes, scaled[:, -1] - slopes @ centres])
    if preparation.scale == "unit-rows":
        original = np.full(scaled.shape, "")
    names = [*preparation.features, "(bias)"]
    labels = [[label] for label in preparation.classes] if solution.ndim == 2 else [[]]
    text = io.StringIO()
    write_rows(text, [["feature", *["class"] * (solution.ndim == 2), "weight", "original_weight"]])
    for label, *weights in zip(labels, scaled.tolist(), original.tolist(), strict=True):
        write_rows(text, ([n, *label, *w] for n, *w in zip(names, *weights, strict=True)))
    write_whole(folder / "weights.csv", encode_csv(text.getvalue()))


def encode_csv(text: str) -> bytes:
    """UTF-8, with the byte-order mark by which Excel knows it if the text is not plain ASCII."""
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")


def held_out_scores(
    model: _models.Model, solution: Array, data: FederatedData
) -> dict[str, Any] | None:
    """The scores on the held-out rows, as {"rows", "overall", "clients"}; None if there are none.

    "clients" has the `rows` and the scores of each client that has held-out rows.
    """
    if not data.test:
        return None
    scores = _scores(model, solution, data.test)
    clients = {size.name for size in data.sizes}
    scores["clients"] = {name: s for name, s in scores["clients"].items() if name in clients}
    return scores


def _scores(model: _models.Model, solution: Array, shards: Sequence[Shard]) -> dict[str, Any]:
    """The scores by shard and overall. Two classes get an AUC, wherever both occur."""
    each, chances, labels = {}, {}, {}
    for shard in shards:
        each[shard.name] = {"rows": len(shard.y), **model.metrics(solution, shard.X, shard.y)}
        if model.classes == 2 and (own := model.probabilities(solution, shard.X)) is not None:
            chances[shard.name], labels[shard.name] = own, shard.y
    scores = pool_scores(each)
    if chances:
        pooled = (np.concatenate(list(part.values())) for part in (chances, labels))
        if (auc := _models.exact_auc(*pooled)) is not None:
            scores["overall"]["auc"] = auc
    return scores


def pool_scores(clients: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """The scores over all rows, from each client's `rows` and scores."""
    each = list(clients.values())
    rows = [scores["rows"] for scores in each]
    return {"rows": sum(rows), "overall": _models.pooled(each, rows), "clients": clients}


@dataclass(frozen=True)
class Predictions:
    """One file's predictions. `scores` is as `held_out_scores` gives it, if there are labels."""

    columns: dict[str, Sequence[Any]]
    scores: dict[str, Any] | None
    notes: list[str]
    warnings: list[str]

    def table(self) -> Iterator[Sequence[Any]]:
        """The header, then the rows."""
        yield list(self.columns)
        yield from zip(*self.columns.values(), strict=True)


@dataclass(frozen=True)
class SavedModel:
    preparation: AnyPreparation
    model: _models.Model
    solution: Array

    @classmethod
    def load(cls, folder: Path, record: dict[str, Any]) -> "SavedModel":
        """The model in a run's folder, whose run.json is `record`. Nothing is unpickled."""
        if package := record.get("deployment", {}).get("package"):
            raise InputError(
                f"The run in {folder} solved the problem of {package}, and only that package can "
                "predict with it. Its answer is in solution.npy."
            )
        path = folder / "preparation.json"
        try:
            preparation = preparation_from_json(json.loads(path.read_bytes()))
            path = folder / "run.json"
            model = _models.build(**record["model"])
            path = folder / "solution.npy"
            solution = np.load(path, allow_pickle=False)
            if solution.shape != model.solution(model.x0).shape or not np.isfinite(solution).all():
                raise ValueError("it does not fit the model")
            if record["model"]["features"] != preparation.width:
                raise ValueError("it does not fit preparation.json")
        except InputError:
            raise
        except FileNotFoundError:
            raise InputError(
                f"{folder} has no {path.name}, so it holds no model. Let the run finish first."
            ) from None
        except (OSError, EOFError, ValueError, KeyError, TypeError) as error:
            reason = str(error).split(". ")[0]
            raise InputError(f"{path} is damaged ({reason}). Restore it, or run again.") from None
        return cls(preparation, model, solution)

    def predict(self, where: Any) -> Predictions:
        """Predict every row of a file, beside the columns that the model does not use.

        A formula's model takes a DataFrame too, and leaves out rows with a missing value.
        """
        preparation = self.preparation
        if isinstance(preparation, FormulaPreparation):
            new = read_for(preparation, where)
            rows, warnings, own = new.rows, new.rows.source.warnings, self._outputs(new.X)
            for name, values in own.items():
                found = dict(zip(new.predicted.tolist(), values, strict=True))
                own[name] = [found.get(row, "") for row in range(len(rows))]
            scores = _scores(self.model, self.solution, new.scored) if new.scored else None
        else:
            rows = read_new(where, preparation)
            warnings = list(rows.source.warnings)
            shard = preparation.apply(rows, "", warnings)
            own, scores = self._outputs(shard.X), self._score(preparation, rows, shard, warnings)
        if scores:
            scores["clients"].pop("", None)
        columns: dict[str, Sequence[Any]] = {"row": range(1, len(rows) + 1)}
        for name, cells in rows.ignored:
            while name in own or name in columns:
                name += "_in_file"
            columns[name] = [cell if cell == cell else "" for cell in cells.tolist()]
        return Predictions(columns | own, scores, rows.source.notes, warnings)

    def _outputs(self, X: Matrix) -> dict[str, list[Any]]:
        predicted, classes = self.model.predict(self.solution, X).tolist(), self.preparation.classes
        own = {"prediction": [classes[i] for i in predicted] if classes else predicted}
        if (chances := self.model.probabilities(self.solution, X)) is not None:
            own |= {f"probability_{c}": p for c, p in zip(classes, chances.T.tolist(), strict=True)}
        return own

    def _score(
        self, preparation: Preparation, rows: Rows, shard: Shard, warnings: list[str]
    ) -> dict[str, Any] | None:
        known, complaint = known_labels(rows, preparation, shard.y)
        if rows.target is None:
            return None
        scored = rows.target.present() if preparation.classes else known
        if complaint and known.sum() < 0.9 * rows.target.present().sum():
            warnings.append(f"{complaint} Nothing was scored: write the labels as in training.")
            return None
        if complaint:
            fate = "count as errors" if preparation.classes else "were not scored"
            warnings.append(f"{complaint} They {fate}.")
        parts = rows.sites.groups() if rows.sites else {"": np.arange(len(rows))}
        shards = shard.cut({name: part[scored[part]] for name, part in parts.items()})
        return _scores(self.model, self.solution, shards) if shards else None
