"""CSV and its relatives: commas, semicolons, tabs, bars or spaces between the cells."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import islice

from fedroot._errors import InputError
from fedroot.data._rows import Sheet, Source
from fedroot.data._tables import Record, is_number, to_sheet
from fedroot.data._text import fold

# In order of preference: a comma may also be a decimal mark.
_DELIMITERS = "\t;|,"
_PERFECT = 1.5  # the score of rows that have one width and only numbers
_DECLARATION = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


def read_delimited(
    source: Source, start: list[str], lines: Iterable[str], hints: Collection[str]
) -> Sheet:
    """The table in `lines`, the first of which are also given as `start`."""
    if declared := _DECLARATION.fullmatch(start[0]):
        delimiter, lines = declared[1], ("\n" if i == 0 else s for i, s in enumerate(lines))
    else:
        delimiter = _find_delimiter([line for line in start if line.strip()], hints)
    if delimiter == " ":
        lines = _spaced(lines)
    return to_sheet(source, _records(source, lines, delimiter), hints, delimiter)


def _spaced(lines: Iterable[str]) -> Iterator[str]:
    return (line.strip().replace("\t", " ") for line in lines)


def _find_delimiter(lines: list[str], hints: Collection[str]) -> str:
    """The delimiter that gives most rows one width, and most cells a number."""

    def split(delimiter: str) -> list[list[str]]:
        try:
            return list(
                csv.reader(
                    _spaced(lines) if delimiter == " " else lines,
                    delimiter=delimiter,
                    skipinitialspace=True,
                )
            )
        except csv.Error:
            return []

    def score(delimiter: str) -> float:
        rows = split(delimiter)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if 3 * widths.total() < len(rows) or not widths:
            return 0
        cells = list(islice((cell for row in reversed(rows) for cell in row), 500))
        return max(widths.values()) / len(rows) + sum(map(is_number, cells)) / len(cells) / 2

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if best == "\t" and len(set(map(len, split(best)))) > 1 and score(" ") == _PERFECT:
        return " "  # numbers lined up with both tabs and spaces
    if scores[best]:
        return best
    one_column = any(fold(line) in hints for line in lines)
    return " " if not one_column and score(" ") > 0.9 else ","


def _records(source: Source, lines: Iterable[str], delimiter: str) -> Iterator[Record]:
    """Rows with their line numbers. Loose quoting is forgiven unless it swallows other lines."""
    pending: list[str] = []

    def remembered() -> Iterator[str]:
        for line in lines:
            pending.append(line)
            yield line

    at = 1
    try:
        for cells in csv.reader(remembered(), delimiter=delimiter, skipinitialspace=True):
            if len(pending) > 1:
                next(csv.reader(pending, delimiter=delimiter, skipinitialspace=True, strict=True))
            yield at, cells
            at += len(pending)
            pending.clear()
    except csv.Error as error:
        raise InputError(
            f"{source.place(at)}: a quotation mark is not closed, or a cell is too long "
            f"({error}). Correct that line."
        ) from None
