"""Applying what the user declared of a table's columns: kinds, missing codes and words."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot.data._rows import Sheet
from fedroot.data._spec import Declaration
from fedroot.data._tables.cells import TEXT, distinct, to_number
from fedroot.data._tables.columns import find_columns
from fedroot.data._text import counted, fold, quote


def declare(
    sheet: Sheet, declarations: Sequence[Declaration], conventions: int, used: Iterable[int]
) -> Sheet:
    """The sheet with its missing codes emptied, and with the rest marked for `parse`.

    A declaration that names no column holds for those that are `used`. A declared kind comes
    before one that the sheet has already, and decides between a column's codes and their labels.
    """
    used = list(used)
    codes: dict[int, list[str]] = {}
    kinds: dict[int, str] = {}
    words: dict[int, set[str]] = {}
    for option, column, values in declarations:
        for j in find_columns(sheet.names, column) if column else used:
            if option == "missing":
                codes.setdefault(j, []).extend(values)
            elif option == "word":
                words.setdefault(j, set()).update(map(fold, values))
            elif kinds.setdefault(j, values[0]) != values[0]:
                raise InputError(f"--kind gives column {quote(sheet.names[j])} two kinds.")
    columns, emptied = list(sheet.columns), 0
    kinds = sheet.kinds | kinds
    for j, labelled in sheet.labelled.items():
        if j in kinds:
            columns[j] = labelled.words() if kinds[j] == "category" else labelled.codes
        if labelled.doubt and j in used and j not in codes and kinds.get(j) != "category":
            sheet.source.warnings.append(labelled.doubt)
    for j, own in codes.items():
        coded = _holds(columns[j], own)
        if j in sheet.labelled:
            coded |= _holds(sheet.labelled[j].codes, own) | _holds(sheet.labelled[j].words(), own)
        if coded.any():
            text = columns[j].dtype == TEXT
            columns[j] = columns[j].astype(TEXT if text else float)
            columns[j][coded] = "" if text else np.nan
            emptied += int(coded.sum())
    if codes:
        sheet.source.notes.append(
            f"{sheet.source.origin}: --missing emptied {counted(emptied, 'cell')}."
        )
    for j, kind in kinds.items():
        if kind == "percent" and columns[j].dtype == TEXT:
            columns[j] = np.strings.rstrip(columns[j], "%％ \xa0\u202f")
    return replace(sheet, columns=columns, kinds=kinds, words=words, conventions=conventions)


def _holds(cells: Any, codes: list[str]) -> Any:
    """Which cells hold one of the codes. The code -999 is also the cell -999.0 or -999,0."""
    numbers = {number for code in codes if (number := to_number(code)) is not None}
    if cells.dtype != TEXT:
        wanted = np.array(list(numbers))
        return np.isin(cells, wanted.astype(cells.dtype) if cells.dtype.kind == "f" else wanted)
    texts, places = distinct(cells)
    keys = set(map(fold, codes))

    def is_code(text: str) -> bool:
        value = to_number(text)
        return fold(text) in keys or (to_number(text, ",") if value is None else value) in numbers

    return np.array([is_code(text) for text in texts])[places]
