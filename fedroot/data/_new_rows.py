"""Reading rows for a model that exists already: a test file, or one to predict."""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from fedroot._errors import InputError
from fedroot.data._formats import read_file
from fedroot.data._preparation import (
    Magnitude,
    Preparation,
    SparseLayout,
    TableLayout,
    columns_with_codes,
    contrast,
    counts_from_one,
    in_other_units,
    index_use,
    log_sums,
)
from fedroot.data._rows import Rows, Sheet
from fedroot.data._tables import declare, find_columns, repeated, select
from fedroot.data._text import counted, fold, listing, quote

_FAR = 20  # standard deviations


def read_new(where: str | Path, preparation: Preparation) -> Rows:
    """The model's columns, the target and site if they are there, and the others unparsed."""
    layout = preparation.layout
    columns = layout.columns if isinstance(layout, TableLayout) else []
    categories = {key for column in columns for key in column.positions}
    sheet = read_file(
        where, preparation.header, preparation.target, preparation.site_column, categories
    )
    if isinstance(sheet, Rows):
        _warn_of_index_base(sheet, preparation)
        return sheet
    if not isinstance(layout, TableLayout):
        raise InputError(f"{where} is a table, but the model needs sparse rows such as LIBSVM's.")
    if not (sheet.named and preparation.named):
        sheet = replace(sheet, names=_names_by_position(sheet, preparation, layout))
    features = layout.locate(sheet.names, sheet.source.origin)
    uses = Counter(sheet.names)
    if twice := [sheet.names[j] for j in features if uses[sheet.names[j]] > 1]:
        raise repeated(sheet, find_columns(sheet.names, twice[0]))
    site = preparation.site_column
    site = next((preparation.header[j] for j in find_columns(preparation.header, site or "")), site)
    others = sorted(set(range(len(sheet.names))) - set(features))
    at = {fold(sheet.names[j]): j for j in others if sheet.names[j]}
    target = at.get(fold(preparation.target), at.get(sheet.target or ""))
    carried = [j for j in others if j != target and (sheet.names[j] or any(sheet.columns[j]))]
    site_at = at.get(fold(site)) if site else None
    known: dict[int | None, Collection[str]] = {
        j: column.positions for j, column in zip(features, layout.columns, strict=True)
    }
    known[target] = {
        fold(c) for c in preparation.classes if isinstance(c, str) and not c.isdecimal()
    }
    known[site_at] = set(map(fold, preparation.rows))
    used = features if target is None else [*features, target]
    sheet.kinds = _kinds_in_training(sheet, features, target, layout, preparation)
    sheet = _declare(sheet, preparation, used)
    rows = select(sheet, features, target, site_at, carried, known)
    _check_kinds(rows, layout, {d.column for d in preparation.declarations if d.option == "kind"})
    _warn_of_odd_numbers(rows, layout, preparation)
    if sheet.blank:
        rows.source.notes.append(
            f"{where}: skipped {counted(len(sheet.blank), 'empty row')} inside the table "
            f"({rows.source.unit} {listing(sheet.blank, 5)})."
        )
    worded = sum(int((words.codes >= 0).sum()) for words in rows.words.values())
    if gaps := int(np.isnan(rows.numbers).sum()) - worded:
        rows.source.notes.append(f"{where}: filled {counted(gaps, 'empty cell')} as in training.")
    return rows


def _kinds_in_training(
    sheet: Sheet,
    features: list[int],
    target: int | None,
    layout: TableLayout,
    preparation: Preparation,
) -> dict[int, str]:
    """The kinds by which a bound such as "> 89" or a labelled code is read as in training."""
    numeric = {
        j: column.mean is not None for j, column in zip(features, layout.columns, strict=True)
    }
    if target in sheet.labelled:
        numeric[target] = not any(isinstance(label, str) for label in preparation.classes)
    return {
        j: "number" if is_numeric else "category"
        for j, is_numeric in numeric.items()
        if is_numeric or j in sheet.labelled
    }


def _declare(sheet: Sheet, preparation: Preparation, used: list[int]) -> Sheet:
    """Apply the training's declarations. A name such as "3" is no column's number here."""
    keys = set(map(fold, sheet.names)) | {""}
    present = [declared for declared in preparation.declarations if fold(declared.column) in keys]
    return declare(sheet, present, preparation.conventions, used)


def _names_by_position(sheet: Sheet, preparation: Preparation, layout: TableLayout) -> list[str]:
    """The training file's names, if this file has all its columns or plainly lacks some."""
    full = preparation.header
    used = {column.name for column in layout.columns}
    choices = [
        full,
        [name for name in full if name != preparation.target],
        [name for name in full if name in used],
    ]
    if sheet.target:
        choices = [[*names, preparation.target] for names in choices[1:]]
    names = next((names for names in choices if len(names) == len(sheet.names)), None)
    if names is None:
        raise InputError(
            f"{sheet.source.origin} has {counted(len(sheet.names), 'column')}, but without a "
            f"header here and in training they are matched by position: it needs the training "
            f"file's {len(full)}, or {len(full) - 1} without the target."
        )
    if preparation.named:
        sheet.source.warnings.append(
            f"{sheet.source.origin} has no header, so its columns were taken to be "
            f"{listing(names, 20)}."
        )
    return names


def _check_kinds(rows: Rows, layout: TableLayout, declared: set[str]) -> None:
    """Refuse a column of another kind than in training, which would be lost whole."""
    for j, column in enumerate(layout.columns):
        words = int((rows.words[j].codes >= 0).sum()) if j in rows.words else 0
        numbers = int((~np.isnan(rows.numbers[:, j])).sum())
        if column.mean is None and numbers > max(2, words):
            found, expected = "numbers", f"words such as {listing(column.categories, 3)}"
        elif not column.categories and column.name not in declared and words > max(2, numbers):
            found, expected = "words", "numbers"
        else:
            continue
        raise InputError(
            f"{rows.source.origin}: column {quote(column.name)} holds {found}, but the model "
            f"was trained on {expected}. Write it as in the training data."
        )


def _warn_of_odd_numbers(rows: Rows, layout: TableLayout, preparation: Preparation) -> None:
    """Point out numbers that suggest another unit, or a code such as 9999 for an empty cell."""
    # No training value is more deviations from the mean.
    reach = max(_FAR, math.sqrt(sum(preparation.rows.values())))
    source, logs, codes = (
        rows.source,
        log_sums(rows.numbers),
        dict(columns_with_codes(rows.numbers)),
    )
    for j, column in enumerate(layout.columns):
        if column.mean is None:
            continue
        name, numbers = column.name, rows.numbers[:, j]
        own, trained = Magnitude.of_sums(*logs[:, j]), preparation.magnitudes.get(name)
        far = np.abs(numbers - column.centre) > reach * column.spread
        if preparation.scale == "standard" and far.any():
            row = int(np.argmax(far))
            source.warnings.append(
                f"{source.place(rows.lines[row], name)}: {numbers[row]:g} is "
                f"far outside the training data, whose mean is {column.centre:.4g} "
                f"({counted(int(far.sum()), 'such cell')}). Check its unit."
            )
        elif trained and in_other_units(name, own, trained):
            source.warnings.append(
                f"{source.origin}: the numbers in column {quote(name)} are "
                f"{contrast(own, trained)} than in the training data. Check their unit."
            )
        elif j in codes:
            source.warnings.append(
                f"{source.origin}: column {quote(name)} holds {codes[j]:.10g}, which looks like a "
                "code for an unknown value. If it is, empty those cells."
            )


def _warn_of_index_base(rows: Rows, preparation: Preparation) -> None:
    layout = preparation.layout
    if isinstance(layout, SparseLayout) and counts_from_one(
        index_use(rows), preparation.index_use, layout.end
    ):
        rows.source.warnings.append(
            f"{rows.source.origin} seems to count its features from 1, but the training data "
            "counts from 0. If so, every feature is off by one: renumber them from index base 0."
        )


def known_labels(rows: Rows, preparation: Preparation, y: np.ndarray) -> tuple[np.ndarray, str]:
    """Which rows have a label that the model knows, and a message on labels it does not know."""
    known = y >= 0 if preparation.classes else ~np.isnan(y)
    if rows.target is None or not (strange := rows.target.present() & ~known).any():
        return known, ""
    row, words = int(np.argmax(strange)), rows.target.words
    code = words.codes[row]
    label = quote(words.spellings[code]) if code >= 0 else f"{rows.target.numbers[row]:g}"
    kind = f"one of {listing(preparation.classes)}" if preparation.classes else "a number"
    return known, (
        f"{rows.source.place(rows.lines[row], rows.target.name)}: {label} is not {kind} "
        f"({counted(int(strange.sum()), 'such row')})."
    )
