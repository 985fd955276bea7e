"""A site's rows: summarised for the server, prepared as agreed, and kept ready for each round."""

import hashlib
import json
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fedroot import _models
from fedroot._errors import InputError
from fedroot._types import Array, Matrix, Operator, Payload
from fedroot.clients._site.store import Store

if TYPE_CHECKING:
    from fedroot.data import Rows


def summarise(file: Path, spec: str) -> Payload:
    """The summary from which the server works out one preparation for all sites."""
    from fedroot.data import summarise as summarise_rows

    digest = _digest(file)
    summary = summarise_rows(_read(file, json.loads(spec))[0])
    return {"summary": json.dumps(summary), "digest": digest}


class Prepared:
    """The training and held-out rows as the model takes them, and the job they were made for.

    A job is JSON text: the data options (`spec`), the agreed `preparation`, the arguments of the
    `model`, the site's `weight`, and the `digest` that its file had when the run began.
    """

    def __init__(self, stored: Payload) -> None:
        self._stored = stored

    @classmethod
    def load(cls, store: Store) -> "Prepared | None":
        """The run's rows, without touching the data file. None if they are not on disk."""
        stored = store.read("rows")
        return None if stored is None else cls(stored)

    @classmethod
    def make(cls, store: Store, file: Path, job_text: str) -> "Prepared":
        """Prepare the file's rows for a job, unless the file has changed since the run began."""
        from fedroot.data import Preparation

        job = json.loads(job_text)
        if _digest(file) != job["digest"]:
            raise InputError(
                f"{file} has changed since the run began. Restore it, or start a new run."
            )
        preparation = Preparation.from_json(job["preparation"])
        stored: Payload = {"model": job["model"], "weight": job["weight"], "parts": {}}
        warnings: list[str] = []
        for part, rows in zip(("", "test_"), _read(file, job["spec"]), strict=True):
            if rows:
                shard = preparation.apply(rows, "", warnings)
                stored["parts"][part] = {"X": _from_matrix(shard.X), "y": np.asarray(shard.y)}
        for warning in warnings:  # They quote cells, so the server learns only their number.
            print(f"fedroot: Warning: {warning}", flush=True)
        stored["warnings"] = len(warnings)
        store.write("rows", stored)
        store.drop_old_rows()
        return cls(stored)

    @cached_property
    def _model(self) -> _models.Model:
        return _models.build(**self._stored["model"])

    def operator(self) -> Operator:
        """The site's G_i."""
        rows = self._stored["parts"][""]
        return self._model.operator(_to_matrix(rows["X"]), rows["y"], self._stored["weight"])

    def counts(self) -> Payload:
        """How many rows the site has: for training, held out, and for training in each class."""
        parts, classes = self._stored["parts"], self._stored["model"]["classes"]
        counts: Payload = {"test_rows": 0} | {f"{k}rows": len(v["y"]) for k, v in parts.items()}
        counts["warnings"] = self._stored["warnings"]
        if classes:
            counts["labels"] = np.bincount(parts[""]["y"].astype(int), minlength=classes)
        return counts

    def metrics(self, x: Array) -> Payload:
        """The accuracy or RMSE at x, and as `test_…` the same on held-out rows."""
        solution = self._model.solution(x)
        metrics: Payload = {}
        for part, rows in self._stored["parts"].items():
            scores = self._model.metrics(solution, _to_matrix(rows["X"]), rows["y"])
            metrics |= {f"metric:{part}{name}": float(value) for name, value in scores.items()}
        return metrics


def _read(file: Path, spec_fields: dict[str, Any]) -> "tuple[Rows, Rows | None]":
    from fedroot.data import DataSpec, read_training, split_off

    spec = DataSpec(**spec_fields)
    return split_off(read_training(file, spec, one_site=True), spec)


def _digest(file: Path) -> str:
    try:
        with open(file, "rb") as content:
            return hashlib.file_digest(content, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from error


def _from_matrix(X: Matrix) -> Any:
    if isinstance(X, np.ndarray):
        return X
    return {"csr": [X.data, X.indices, X.indptr], "shape": X.shape}


def _to_matrix(stored: Any) -> Matrix:
    if isinstance(stored, np.ndarray):
        return stored
    from scipy.sparse import csr_array

    return csr_array(tuple(stored["csr"]), shape=tuple(stored["shape"]))
