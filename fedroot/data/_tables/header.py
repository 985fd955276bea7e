"""Finding the table among a file's rows: below titles, above totals and footnotes."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import chain, islice, pairwise

import numpy as np

from fedroot._errors import InputError
from fedroot.data import _limits as limits
from fedroot.data._rows import Sheet, Source, numbered
from fedroot.data._tables.cells import MISSING, TEXT, is_number
from fedroot.data._text import counted, fold, tidy

Record = tuple[int, list[str]]  # a line number and its cells

TARGET_NAMES = ("target", "label", "class", "y", "outcome")
_TOTALS = frozenset(["total", "totals", "grandtotal", "sum", "mean", "average", "summe", "gesamt"])
# The header is looked for in so many rows, judged by at most so many columns.
_HEAD_ROWS, _HEAD_COLUMNS = 100, 200
_BLANK = " \t\n\r\v\f\0\x1a\xa0\u200b\u3000\ufeff"
_FOOTER_ROWS = 20
_CHUNK_CELLS = 200_000


def to_sheet(
    source: Source, records: Iterator[Record], hints: Collection[str], delimiter: str = ""
) -> Sheet:
    """The table in `records`. `hints` are the keys of names that its header should have."""
    blank: list[int] = []
    records = _filled(records, blank)
    first = list(islice(records, _HEAD_ROWS))
    if not first:
        raise InputError(f"{source.origin} is empty. Copy or export it again.")
    limits.check("columns", max(len(cells) for _, cells in first), source.origin)
    head = _Head([cells for _, cells in first])
    start, named = head.find(hints, source.place(first[0][0]))
    if start:
        # Rows as wide as the table might have been its header or its data.
        doubtful = head.sizes[:start].max() >= head.sizes[start]
        (source.warnings if doubtful else source.notes).append(
            f"{source.origin}: skipped {counted(start, 'row')} above the table."
        )
    line, cells = first[start]
    if named and delimiter == " " and cells[0] == "#":  # as numpy.savetxt writes a header
        cells = cells[1:]
    names = [tidy(cell) for cell in cells] if named else []
    if named:
        start += 1
        if start < len(first) and head.holds_units(start):
            source.warnings.append(f"{source.place(first[start][0])}: skipped a row of units.")
            start += 1
    # In a text file, a cell past the last name is the sign of a row whose cells have shifted.
    width = len(cells)
    while named and delimiter and width > 1 and not names[width - 1]:
        width -= 1
    body = _body(source, chain(first[start:], records), line, cells if named else None, width)
    grid, lines = _gather(source, body, width)
    columns = list(grid.T)
    if not named:
        filled = np.flatnonzero((grid != "").any(axis=0)).tolist() or [0]
        columns = columns[0 if delimiter else filled[0] : filled[-1] + 1]
        names = numbered(len(columns))
        source.notes.append(f"{source.origin} has no header: its columns are numbered from 1.")
    return Sheet(source, names[:width], columns, lines, named, delimiter, blank=blank)


def _filled(records: Iterator[Record], blank: list[int]) -> Iterator[Record]:
    """The rows that have content. The others' line numbers are added to `blank`."""
    for record in records:
        if "".join(record[1]).strip(_BLANK):
            yield record
        else:
            blank.append(record[0])


class _Head:
    """The first rows, and which of their cells are numbers or words."""

    def __init__(self, rows: list[list[str]]) -> None:
        self.rows = rows
        width = min(max(map(len, rows)), _HEAD_COLUMNS)
        cut = [(row + [""] * width)[:width] for row in rows]
        self.cells = np.array(cut, dtype=object)
        self.keys = np.array([[fold(cell) for cell in row] for row in cut], dtype=object)
        self.numbers = np.array([[is_number(cell) for cell in row] for row in cut])
        empty = np.array([[key in MISSING for key in row] for row in self.keys])
        self.words = ~self.numbers & ~empty
        self.sizes = (self.keys != "").sum(axis=1)
        lower = slice(len(rows) // 2, None)
        self.numeric = self.numbers[lower].sum(axis=0) > self.words[lower].sum(axis=0)

    def find(self, hints: Collection[str], place: str) -> tuple[int, bool]:
        """The table's first row, and whether it is a header."""
        rows = range(len(self.rows))
        variety = [len(set(keys) - {""}) for keys in self.keys]
        wanted = {hint for hint in hints if not is_number(hint)}
        hits = [len(wanted.intersection(map(fold, row))) if wanted else 0 for row in self.rows]
        if headers := [i for i in rows if hits[i] > 1 or (hits[i] and not self._holds_data(i))]:
            return max(headers, key=lambda i: (hits[i], variety[i])), True
        # Names that are numbers, such as wavelengths, are known only by coming all together.
        top = [key for key in map(fold, self.rows[0]) if key]
        if set(top) <= set(hints) and 2 * len(set(top)) > len(hints) - len(wanted) > 0:
            return 0, True
        worded = [i for i in rows if self._names_columns(i)]
        if worded:
            best = max(worded, key=lambda i: variety[i])
            wide = 2 * self.sizes[best] > self.sizes.max()
            if wide and all(i in worded or self.sizes[i] < self.sizes[best] for i in range(best)):
                return best, True
        titles = (self.sizes == 1) & self.words.any(axis=1) & (self.sizes.max() > 1)
        start = int(np.argmin(titles))
        if self._counts_up(start) and not self._counts_up(min(start + 1, rows[-1])):
            return start, True
        odd = self.keys[start][self.words[start] & self.numeric]
        if any(key in TARGET_NAMES for key in odd):
            return start, True
        if len(odd) and not hints:
            raise InputError(
                f"{place} could be a header or data: it has both names and numbers. "
                "Give --target, as a name if there is a header and as a number if not."
            )
        return start, False

    def _holds_data(self, i: int) -> bool:
        """Whether a row that has a wanted name has it as a value: like its column, or far down."""
        others = self.cells[(self.keys != self.keys[i]).any(axis=1)]
        values = ((others == self.cells[i]).any(axis=0) & self.words[i]) | self.numbers[i]
        above = self.numbers[:i, self.numeric].any(axis=1) & (self.sizes[:i] >= self.sizes[i])
        return not self._names_columns(i) and bool(2 * values.sum() > self.sizes[i] or above.any())

    def _names_columns(self, i: int) -> bool:
        """Whether the row has words above the columns of numbers, or words unlike all below."""
        if self.numeric.any():
            words, numbers = self.words[i, self.numeric], self.numbers[i, self.numeric]
            return bool(words.sum() > numbers.sum())
        others = self.keys[(self.keys != self.keys[i]).any(axis=1)]
        repeated = (others == self.keys[i]).any(axis=0) & self.words[i]
        return bool(2 * repeated.sum() < self.words[i].sum() and not self.numbers[i].any())

    def _counts_up(self, i: int) -> bool:
        """Whether the row is 0, 1, 2, …, as pandas names unnamed columns, or such as years."""
        keys = self.keys[i][self.numbers[i]]
        if len(keys) < 3 or not all(key.isdecimal() and len(key) < 10 for key in keys):
            return False
        return all(int(b) == int(a) + 1 for a, b in pairwise(keys))

    def holds_units(self, i: int) -> bool:
        """Whether the row has only words above the columns of numbers, as in "mg/dl"."""
        words = self.words[i, self.numeric]
        units = words | (self.keys[i, self.numeric] == "-")
        nothing_else = units.sum() == self.sizes[i] and len(self.numeric) > 2
        # A label, site or category that other rows have too makes it a row of data.
        recurring = (self.keys[i + 1 :] == self.keys[i]).any(axis=0) & self.words[i]
        data = self.numbers[i].any() or (recurring & ~self.numeric).any()
        return not data and (words.sum() >= 2 or nothing_else)


def _body(
    source: Source, records: Iterator[Record], line: int, header: list[str] | None, width: int
) -> Iterator[Record]:
    """The data rows, each of `width` cells. Notes may follow the table, but not interrupt it."""
    notes: list[int] = []

    def misfit(at: int, count: int) -> InputError:
        return InputError(
            f"{source.place(at)} has {counted(count, 'cell')}, but {source.unit} {line} has "
            f"{width}. Look for a cut-off row, a missing column name, or a separator in a cell "
            "that is not in quotes."
        )

    for at, cells in records:
        if cells == header:
            source.notes.append(f"{source.place(at)}: skipped a repeat of the header.")
            continue
        if len(cells) == 1 and width > 1 and not is_number(cells[0]):
            if not cells[0].startswith("#"):
                notes.append(at)
            continue
        if notes:
            raise misfit(notes[0], 1)
        if len(cells) < width or any(map(str.strip, cells[width:])):
            raise misfit(at, len(cells))
        yield at, cells[:width]
    if notes:
        source.warnings.append(f"{source.place(notes[0])}: skipped the text below the table.")


def _gather(source: Source, body: Iterator[Record], width: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells as one array, built in chunks: Python's strings take four times the memory."""
    grids, lines, rows = [], [], 0
    while chunk := list(islice(body, max(1, _CHUNK_CELLS // width))):
        rows += len(chunk)
        limits.check("rows", rows, source.origin)
        limits.check("cells", rows * width, source.origin)
        grids.append(np.strings.strip(np.array([cells for _, cells in chunk], dtype=TEXT)))
        lines.append(np.array([line for line, _ in chunk]))
    if not grids:
        raise InputError(f"{source.origin} has a header but no rows of data.")
    return np.concatenate(grids), np.concatenate(lines)


def without_footer(sheet: Sheet, categories: Collection[str]) -> Sheet:
    """Drop closing rows that are a lone phrase, or a word such as "Total" and then numbers.

    A word that is in its column already, or whose key is in `categories`, marks a row of data.
    """
    end, source = len(sheet.lines), sheet.source
    for _ in range(min(_FOOTER_ROWS, end - 1)):
        cells = [column[end - 1] for column in sheet.columns]
        j, *rest = [k for k, cell in enumerate(cells) if cell] or [0]
        word = cells[j]
        total = fold(word).rstrip(":") in _TOTALS and all(
            is_number(cells[k]) or fold(cells[k]) in MISSING for k in rest
        )
        phrase = not rest and len(cells) > 2 and " " in word and not is_number(word)
        if not (total or phrase) or fold(word) in categories:
            break
        if (sheet.columns[j][: end - 1] == word).any():
            break
        end -= 1
        what = "a row of totals" if total else "the text below the table"
        source.warnings.append(f"{source.place(sheet.lines[end])}: skipped {what}.")
    return replace(
        sheet,
        columns=[column[:end] for column in sheet.columns],
        lines=sheet.lines[:end],
        blank=[at for at in sheet.blank if sheet.lines[0] < at < sheet.lines[end - 1]],
    )
