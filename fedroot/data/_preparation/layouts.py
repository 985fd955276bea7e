"""How rows become features: a table by its columns' names, sparse rows by their indexes."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot._types import Array, Matrix
from fedroot.data._rows import Rows
from fedroot.data._text import counted, fold, listing, name_keys, quote, with_answers

# A table whose categories make it this many times wider, and this wide, is kept sparse.
_WIDENING, _WIDE = 5, 200


@dataclass(frozen=True)
class Column:
    """One column's features: its number if it has a `mean`, then a 0 or 1 for each category."""

    name: str
    mean: float | None = None  # fills the cells that hold no number
    centre: float = 0.0
    spread: float = 1.0
    categories: list[str] = field(default_factory=list)
    answers: bool = False  # whether Y, yes and TRUE are one category, and so their opposites

    @property
    def features(self) -> list[str]:
        number = [] if self.mean is None else [self.name]
        return number + [f"{self.name}={category}" for category in self.categories]

    @cached_property
    def positions(self) -> dict[str, int]:
        positions = {fold(category): i for i, category in enumerate(self.categories)}
        return with_answers(positions) if self.answers else positions


@dataclass(frozen=True)
class TableLayout:
    columns: list[Column]

    @cached_property
    def features(self) -> list[str]:
        return [name for column in self.columns for name in column.features]

    @property
    def width(self) -> int:
        return len(self.features)

    @cached_property
    def _starts(self) -> Any:
        return np.cumsum([0] + [len(column.features) for column in self.columns])

    @cached_property
    def _numeric(self) -> tuple[Any, Any]:
        """The columns that have a number, and their means, centres and spreads as three rows."""
        found = [k for k, column in enumerate(self.columns) if column.mean is not None]
        table = [(c.mean, c.centre, c.spread) for c in self.columns if c.mean is not None]
        return np.array(found, dtype=int), np.array(table, dtype=float).reshape(-1, 3).T

    def scaling(self) -> tuple[Array, Array]:
        """Each feature is (original - centre) / spread."""
        centres, spreads = np.zeros(self.width), np.ones(self.width)
        numeric, (_, *scaling) = self._numeric
        centres[self._starts[numeric]], spreads[self._starts[numeric]] = scaling
        return centres, spreads

    def locate(self, names: list[str], origin: str) -> list[int]:
        """Where each of the model's columns is among `names`."""
        where = {key: j for j, key in enumerate(name_keys(names))}
        where |= {name: j for j, name in enumerate(names)}
        found = [
            where[c.name] if c.name in where else where.get(fold(c.name), -1) for c in self.columns
        ]
        if lacking := [c.name for c, j in zip(self.columns, found, strict=True) if j < 0]:
            raise InputError(
                f"{origin} has no column {listing(lacking)}, which the model needs. "
                "Add it, with empty cells where the value is unknown."
            )
        return found

    def encode(self, rows: Rows, warnings: list[str]) -> Matrix:
        if rows.names is None:
            raise InputError(f"{rows.source.origin} holds sparse rows, but a table is needed.")
        found = np.array(self.locate(rows.names, rows.source.origin))
        numeric, (means, centres, spreads) = self._numeric
        values = rows.numbers.take(found[numeric], axis=1)
        np.copyto(values, means, where=np.isnan(values))
        values -= centres
        values /= spreads
        hot_rows, hot_features = [np.zeros(0, dtype=int)], [np.zeros(0, dtype=int)]
        for column, j, start in zip(self.columns, found, self._starts, strict=False):
            if j in rows.words or column.mean is None:
                codes = _categorise(rows, j, column, warnings)
                hot_rows.append(np.flatnonzero(codes >= 0))
                hot_features.append(start + (column.mean is not None) + codes[codes >= 0])
        if len(numeric) == self.width:
            return np.ascontiguousarray(values)
        hot = np.concatenate(hot_rows), np.concatenate(hot_features)
        shape = len(rows), self.width
        if self.width <= max(_WIDE, _WIDENING * len(self.columns)):
            X = np.zeros(shape)
            X[:, self._starts[numeric]], X[hot] = values, 1.0
            return X
        from scipy.sparse import csr_array

        row, k = np.nonzero(values)
        return csr_array((np.ones(len(hot[0])), hot), shape) + csr_array(
            (values[row, k], (row, self._starts[numeric][k])), shape
        )


def _categorise(rows: Rows, j: int, column: Column, warnings: list[str]) -> Any:
    """Each row's category, or -1. Warns of the cells that fit no feature of the column."""
    words = rows.words.get(j)
    codes = words.look_up(column.positions) if words else np.full(len(rows), -1)
    lost = (words.codes >= 0) & (codes < 0) if words else np.zeros(len(rows), dtype=bool)
    if column.mean is None:
        lost |= ~np.isnan(rows.numbers[:, j])
    if lost.any():
        row = int(np.argmax(lost))
        worded = words is not None and words.codes[row] >= 0
        cell = words.spellings[words.codes[row]] if words and worded else rows.numbers[row, j]
        kind = "a known category" if column.mean is None else "a number"
        more = f" ({lost.sum():,} such cells)" if lost.sum() > 1 else ""
        warnings.append(
            f"{rows.source.place(rows.lines[row], column.name)}: {quote(cell)} is not {kind}, "
            f"so it counts as empty{more}."
        )
    return codes


@dataclass(frozen=True)
class SparseLayout:
    """The features with indexes from `first` up to, but not including, `end`."""

    first: int
    end: int
    scaled: list[int] = field(default_factory=list)  # the indexes that have a spread
    spreads: list[float] = field(default_factory=list)

    @property
    def width(self) -> int:
        return self.end - self.first

    @cached_property
    def features(self) -> list[str]:
        return [str(index) for index in range(self.first, self.end)]

    @cached_property
    def _spreads(self) -> Array:
        spreads = np.ones(self.width)
        spreads[np.array(self.scaled, dtype=int) - self.first] = self.spreads
        return spreads

    def scaling(self) -> tuple[Array, Array]:
        """Each feature is original / spread. Centring would fill the zeros."""
        return np.zeros(self.width), self._spreads

    def encode(self, rows: Rows, warnings: list[str]) -> Matrix:
        from scipy.sparse import csr_array

        X, origin = rows.numbers, rows.source.origin
        if rows.names is not None:
            raise InputError(f"{origin} is a table, but sparse rows such as LIBSVM's are needed.")
        known = (X.indices >= self.first) & (X.indices < self.end)
        if (X.indices < self.first).any():
            warnings.append(
                f"{origin} has feature index 0, but the training data counts from 1, so it was "
                "ignored. If this file counts from 0, its features are off by one: renumber them."
            )
        if beyond := len(np.unique(X.indices[X.indices >= self.end])):
            shifted = self.first < rows.first_index and X.shape[1] == self.end + 1
            warnings.append(
                f"{origin}: ignored {counted(beyond, 'feature')} past index {self.end - 1}, "
                f"where the training data ends.{' Check its index base.' * shifted}"
            )
        indexes = X.indices[known] - self.first
        values = X.data[known] / self._spreads[indexes] if self.scaled else X.data[known]
        starts = X.indptr - np.searchsorted(np.flatnonzero(~known), X.indptr)
        return csr_array((values, indexes, starts.astype(X.indptr.dtype)), (len(rows), self.width))


def unit_rows(X: Matrix) -> Matrix:
    """Scale each row, in place, to length 1. A row of zeros stays."""
    if isinstance(X, np.ndarray):
        lengths = np.sqrt(np.einsum("ij,ij->i", X, X))
        X /= np.where(lengths > 0, lengths, 1)[:, None]
    else:
        lengths = np.sqrt(X.power(2).sum(axis=1))
        X.data /= np.repeat(np.where(lengths > 0, lengths, 1), np.diff(X.indptr))
    return X
