"""Reading the columns that a formula names, and no others, from a file or a DataFrame."""

import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot._models import PROBLEMS, declared
from fedroot._types import Indexes
from fedroot.data._formats import read_file
from fedroot.data._formula.formula import Formula
from fedroot.data._formula.values import Categories, Numbers, Value, categories, either
from fedroot.data._rows import Labelled, Rows, Sheet, Source
from fedroot.data._spec import DataSpec
from fedroot.data._tables import (
    TEXT,
    declare,
    find_columns,
    first_padded,
    names_to_drop,
    no_such_column,
    repeated,
    select,
)
from fedroot.data._text import as_option, fold, quote, tidy

# Where a site's own file has no such column, this name stands for the site.
SITE = "site"


@dataclass(frozen=True)
class Table:
    """Parsed columns, under the names by which the formula calls them."""

    rows: Rows
    site: str | None = None  # The column that names the site, if the formula reads it.
    others: list[str] = field(default_factory=list)  # What a `.` in the formula stands for.
    withheld: list[str] = field(default_factory=list)  # What it would also stand for.
    orders: dict[str, tuple[str, ...]] = field(default_factory=dict)  # Of labelled categories.
    headers: dict[str, str] = field(default_factory=dict)  # Each column's name in the file.

    @property
    def names(self) -> list[str]:
        return self.rows.names or []

    def take(self, rows: Indexes) -> "Table":
        return replace(self, rows=self.rows.take(rows))

    def has_words(self, name: str) -> bool:
        words = self.rows.words.get(self.names.index(name))
        return bool(words and words.spellings)

    def values(self, worded: Collection[str]) -> dict[str, Value]:
        """Each column as numbers, or as categories if it is `worded` at any site."""
        columns: dict[str, Value] = {}
        for j, name in enumerate(self.names):
            columns[name] = plain = Numbers(self.rows.numbers[:, j])
            if name in worded:
                levels = categories(plain)
                if words := self.rows.words.get(j):
                    levels = either(words.codes >= 0, Categories(words), levels)
                columns[name] = Categories(levels.words, self.orders.get(name, ()))
        return columns


def open_sheet(
    source: Any, spec: DataSpec, wanted: Sequence[str], header: Sequence[str] = ()
) -> Sheet:
    """The cells of a file, or of a pandas DataFrame."""
    if not isinstance(source, str | os.PathLike):
        return _from_frame(source)
    sheet = read_file(os.fspath(source), header, wanted[0] if wanted else None, spec.site_column)
    if not isinstance(sheet, Sheet):
        raise InputError(f"{source} holds sparse rows, but --formula needs named columns.")
    return sheet


def read_table(
    source: Any,
    spec: DataSpec,
    site: str | None = None,
    withholds: Callable[[str], bool] = lambda name: False,
) -> Table:
    """The training columns. `site` is the site's name, if all the rows are one site's.

    A `.` leaves out the columns that the site `withholds`, unless there are no others.
    """
    withheld: list[str] = []
    formula = formula_of(spec)
    sheet, others = open_sheet(source, spec, formula.columns), []
    if spec.site_column and site is None and not find_columns(sheet.names, spec.site_column):
        raise no_such_column(sheet.source.origin, sheet.names, spec.site_column, "--site-column")
    if formula.has_dot:
        for name in names_to_drop(sheet.names, spec.drop) if site is None else ():
            if not find_columns(sheet.names, name):
                raise no_such_column(sheet.source.origin, sheet.names, name, "--drop")
        taken = replace(formula, terms=(), where=None).columns
        taken += [spec.site_column or "", *names_to_drop(sheet.names, spec.drop)]
        unused = {j for name in taken if name for j in find_columns(sheet.names, name)}
        others = [name for j, name in enumerate(sheet.names) if name and j not in unused]
        if kept := [name for name in others if not withholds(name)]:
            others, withheld = kept, list(filter(withholds, others))
        formula = formula_of(spec, others)
    table = select_columns(sheet, formula.columns, spec, site)
    for name in (node.value for node in formula.variables if node.kind == "column"):
        if not table.has_words(name) and name != table.site:
            _warn_of_codes(sheet, name)
    if site is None:  # One site's file may lack a column that only other sites have.
        read = {j for name in formula.columns for j in find_columns(sheet.names, name)}
        read |= {*find_columns(sheet.names, spec.site_column or "")}
        for option, name, _ in spec.declarations():
            if name and not read.intersection(find_columns(sheet.names, name)):
                raise InputError(
                    f"--{option} names {quote(name)}, which the formula does not read."
                )
    return replace(table, others=others, withheld=withheld)


def formula_of(spec: DataSpec, others: Sequence[str] = ()) -> Formula:
    """The options' formula, checked as far as it can be without rows."""
    formula = Formula.parse(spec.formula or "", spec.where, spec.weights, others)
    if spec.problem is not None and not declared(spec.problem).regression:
        names = ", ".join(name for name, problem in PROBLEMS.items() if problem.regression)
        raise InputError(f"--formula does not work with {spec.problem}, but with {names}.")
    if spec.problem is not None and (spec.problem == "cox") != bool(formula.time):
        raise InputError(
            "Cox's model, and no other, has a target like Surv(time, event). "
            "Change the formula, or --problem."
        )
    if spec.drop and not formula.has_dot:
        raise InputError("--formula reads only the columns that it names. Leave out --drop.")
    return formula


def select_columns(
    sheet: Sheet,
    names: Sequence[str],
    spec: DataSpec,
    site: str | None,
    levels: dict[str, list[str]] | None = None,
    carry: bool = False,
) -> Table:
    """Parse the named columns. `levels` were words in training; `carry` keeps the other cells."""
    site_name = fold(spec.site_column or SITE)
    site_as = next((name for name in names if fold(name) == site_name), None)
    if site is not None and site_as and not find_columns(sheet.names, site_as):
        cells = np.full(len(sheet.lines), site, dtype=TEXT)
        sheet = replace(sheet, names=[*sheet.names, site_as], columns=[*sheet.columns, cells])
        sheet.words = {len(sheet.names) - 1: {fold(site)}}
    elif not spec.site_column:
        site_as = None
    places = [_place(sheet, name) for name in names]
    at_site = None
    if spec.site_column and site is None and find_columns(sheet.names, spec.site_column):
        at_site = _place(sheet, spec.site_column)
    known = {
        j: set(map(fold, (levels or {}).get(n, ()))) for n, j in zip(names, places, strict=True)
    }
    if site_as:
        j = places[names.index(site_as)]
        known[j] |= sheet.words.get(j, set())
        sheet.kinds[j] = "category"
    sheet = declare(sheet, spec.declarations(), spec.conventions, places)
    rest = [j for j, name in enumerate(sheet.names) if carry and name and j not in places]
    rows = select(sheet, places, None, at_site, rest, dict(known.items()))
    orders = {
        name: tuple(
            tidy(labels[code]) for code in sorted(c for c in labels if not isinstance(c, str))
        )
        for name, j in zip(names, places, strict=True)
        if j in sheet.labelled and (labels := sheet.labelled[j].labels)
    }
    headers = {name: sheet.names[j] for name, j in zip(names, places, strict=True)}
    return Table(replace(rows, names=list(names)), site_as, orders=orders, headers=headers)


def _warn_of_codes(sheet: Sheet, name: str) -> None:
    if first_padded(sheet.columns[_place(sheet, name)]) is not None:
        sheet.source.warnings.append(
            f"{sheet.source.origin}: column {quote(name)} has numbers with a leading zero, and is "
            f"used as a quantity. If they are codes, pass {as_option('--kind', name, 'category')}."
        )


def _place(sheet: Sheet, name: str) -> int:
    found = find_columns(sheet.names, name)
    if not found:
        raise no_such_column(sheet.source.origin, sheet.names, name, "the formula")
    if len(found) > 1:
        raise repeated(sheet, found)
    return found[0]


def _from_frame(frame: Any) -> Sheet:
    """A categorical column keeps the order of its categories. Rows are counted from 1."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"data must be a DataFrame or a path, not {type(frame).__name__}.")
    if frame.empty:
        raise InputError("The DataFrame is empty.")
    sheet = Sheet(Source("The DataFrame", "row"), [], [], np.arange(1, len(frame) + 1))
    for j, (name, cells) in enumerate(frame.items()):
        sheet.names.append(tidy(str(name)))
        if cells.dtype.kind in "iuf":
            sheet.columns.append(cells.to_numpy(dtype=float, na_value=np.nan))
            continue
        texts = cells.astype(str).where(cells.notna(), "").to_numpy(dtype=object)
        sheet.columns.append(texts.astype(TEXT))
        if isinstance(cells.dtype, pd.CategoricalDtype):
            codes = cells.cat.codes.where(cells.notna()).to_numpy(dtype=float)
            sheet.labelled[j] = Labelled(codes, dict(enumerate(map(str, cells.cat.categories))))
            sheet.kinds[j] = "category"
    return sheet
