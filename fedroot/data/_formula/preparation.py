"""The finished agreement on a formula: from a table to a model's inputs, and back to its terms."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot._store import check_format
from fedroot._types import Array
from fedroot.data._formula.design import TARGET, Design, Frame
from fedroot.data._rows import Shard
from fedroot.data._spec import DataSpec

FORMAT = 2
_READING = ("site_column", "kind", "missing", "word", "conventions")


@dataclass(frozen=True)
class FormulaPreparation:
    """The model works on features (matrix[:, kept] / spreads) @ rotation, which are uncorrelated.

    That is only for the solver's sake, and `coefficients` undoes it.
    """

    design: Design
    kept: list[int]  # The matrix's columns that are not aliased.
    spreads: list[float]
    rotation: list[list[float]] | None
    level: float  # Added to each row's offset, so that the run starts from the mean.
    baseline: dict[str, list[float]]  # The weight "at risk" and of "events" at each event time.
    counts: dict[str, int]  # The rows used, and those left out by reason.
    reading: dict[str, Any]  # The options by which a new file's cells are read.
    magnitudes: dict[str, list[float]]  # Of each numeric column, to tell another unit by.
    rows: dict[str, int] = field(default_factory=dict, compare=False)  # By client, where known.
    # What the agreement has to say. These are not saved.
    notes: list[str] = field(default_factory=list, compare=False)
    warnings: list[str] = field(default_factory=list, compare=False)

    @staticmethod
    def reading_of(spec: DataSpec) -> dict[str, Any]:
        options = {name: getattr(spec, name) for name in _READING}
        return {k: list(v) if isinstance(v, tuple) else v for k, v in options.items()}

    @property
    def problem(self) -> str:
        assert self.design.problem
        return self.design.problem

    @property
    def classes(self) -> list[str]:
        """Of two, the second is the positive one. Of more, the first is the reference."""
        return self.design.levels.get(TARGET, [])

    @property
    def features(self) -> list[str]:
        return [self.design.names[j] for j in self.kept]

    @property
    def terms(self) -> list[str]:
        """The rows of the table of coefficients, aliased ones too."""
        return ["Intercept"] * self.design.formula.intercept + self.design.names

    @property
    def width(self) -> int:
        return len(self.kept)

    @property
    def model_options(self) -> dict[str, Any]:
        """What `_models.build` needs to know of the data."""
        known = {"intercept": self.design.formula.intercept, "event_times": self.design.event_times}
        return {
            "problem": self.problem,
            "features": self.width,
            "classes": len(self.classes),
            "regression": known | self.baseline,
        }

    def small_cells(self, counts: Array, fewest: int) -> list[str]:
        """The cells with some rows, but fewer than `fewest`, by summed `FormulaSite.cells`."""
        cells = zip(self.design.cell_names, counts.tolist(), strict=True)
        return [name for name, rows in cells if 0.5 < rows < fewest - 0.5]

    @cached_property
    def _basis(self) -> Array:
        rotation = np.eye(len(self.kept)) if self.rotation is None else np.array(self.rotation)
        return rotation.reshape(len(self.kept), len(self.kept)) / np.array(self.spreads)[:, None]

    def coefficients(self) -> tuple[Array, Array]:
        """A and b such that the `terms` have the coefficients Ax + b, where x has the bias last.

        The row of an aliased term is zero in A and NaN in b.
        """
        intercept, size = self.design.formula.intercept, len(self.kept)
        A = np.zeros((len(self.terms), size + intercept))
        b = np.full(len(self.terms), np.nan)
        places = np.array(self.kept, dtype=int) + intercept
        A[places, :size], b[places] = self._basis, 0.0
        if intercept:
            centres = np.array(self.design.centres)[self.kept]
            A[0], b[0] = np.append(-centres @ self._basis, 1.0), self.level
        return A, b

    def inputs(self, frame: Frame, *, labelled: bool = True) -> Array:
        """The features, then each row's offset and weight, and for Cox its time and stratum."""
        X = self.design.matrix(frame)[:, self.kept]
        X = X / self.spreads if self.rotation is None else X @ self._basis
        ones = np.ones(len(frame))
        columns: list[Any] = [X, frame.offset() + self.level, frame.weights() if labelled else ones]
        if self.design.formula.time:
            columns += [frame.times(), frame.strata()] if labelled else [ones, ones]
        return np.column_stack(columns)

    def shard(self, name: str, frame: Frame) -> Shard:
        return Shard(name, self.inputs(frame), frame.target())

    def to_json(self) -> dict[str, Any]:
        plain = {f.name: getattr(self, f.name) for f in fields(self)[1:-2]}
        return {"format": FORMAT, "formula": asdict(self.design), **plain}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "FormulaPreparation":
        try:
            check_format("preparation.json", data["format"], FORMAT)
            return cls(Design(**data["formula"]), *(data[f.name] for f in fields(cls)[1:-2]))
        except (KeyError, TypeError) as error:
            raise InputError(f"preparation.json is damaged ({error!r}). Run again.") from None
