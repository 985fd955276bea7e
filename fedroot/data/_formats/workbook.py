"""Excel and OpenDocument workbooks."""

import datetime
import io
import re
import zipfile
from collections.abc import Collection
from typing import Any

from fedroot._errors import InputError
from fedroot.data import _limits as limits
from fedroot.data._formats.files import expect_whole
from fedroot.data._formats.lost_cells import Cell, column_number, find_lost_cells
from fedroot.data._rows import Sheet, Source
from fedroot.data._tables import to_sheet
from fedroot.data._text import counted, fold, listing, quote

# A cell that has content; one that only has a style closes itself.
_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>')
# The reader holds the whole rectangle that a sheet spans, at 32 bytes a cell.
_COST_OF_CELL = 10


def read_workbook(origin: str, content: bytes, hints: Collection[str]) -> Sheet:
    """The table on the visible sheet that has the wanted columns, or else on the largest."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    source = Source(origin, "row")
    with expect_whole(origin, "workbook", CalamineError, KeyError, SyntaxError):
        if content.startswith(b"PK"):
            _check_extent(origin, content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {
            name: rows
            for name in book.sheet_names
            if (rows := book.get_sheet_by_name(name).to_python(skip_empty_area=False))
        }
        if not sheets:
            raise InputError(f"{origin} is empty. Copy or export it again.")
        shown = {s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible}
        chosen = _choose(source, sheets, shown, hints)
        lost = find_lost_cells(content, book.get_sheet_by_name(chosen), sheets[chosen])
    rows = sheets[chosen]
    filled, emptied = _fill_merged(rows, lost.merged)
    sheet = to_sheet(source, ((i, [_text(c) for c in row]) for i, row in enumerate(rows, 1)), hints)
    for cells, fate in (
        (lost.errors, "an error such as #DIV/0! counts as empty"),
        (lost.formulas, "a formula has no saved value, so it counts as empty"),
        (filled, "a cell that is merged with those above it got their value"),
        (emptied, "a cell that is merged with another column's counts as empty"),
    ):
        advice = " Open the workbook in a spreadsheet and save it." * (cells is lost.formulas)
        if inside := [(i, j) for i, j in cells if i + 1 >= sheet.lines[0]]:
            i, j = min(inside)
            place = source.place(i + 1, sheet.names[j] if sheet.named and sheet.names[j:] else None)
            source.warnings.append(
                f"{place}: {fate} ({counted(len(inside), 'such cell')}).{advice}"
            )
    if not lost.searched and any((column == "").any() for column in sheet.columns):
        source.warnings.append(
            f"{origin} has empty cells, and in this format an error such as #DIV/0! cannot be told "
            "from them. Save it as .xlsx to have it checked."
        )
    return sheet


def _choose(
    source: Source, sheets: dict[str, list[list[Any]]], shown: set[str], hints: Collection[str]
) -> str:
    """The sheet to read. A hidden one is read only if no visible one has anything on it."""

    def hits(name: str) -> int:
        return max(sum(fold(str(cell)) in hints for cell in row) for row in sheets[name][:50])

    origin, visible = source.origin, [name for name in sheets if name in shown]
    chosen = max(visible or sheets, key=lambda s: (hits(s), len(sheets[s]) * len(sheets[s][0])))
    if not visible:
        source.warnings.append(f"{origin}: read the hidden sheet {quote(chosen)}.")
    if others := [name for name in visible or sheets if name != chosen]:
        rivals = any(hits(name) == hits(chosen) and len(sheets[name]) > 2 for name in others)
        (source.warnings if rivals else source.notes).append(
            f"{origin}: read sheet {quote(chosen)} only, not {listing(others)}. "
            "To use another sheet, save it as a file of its own."
        )
    if hidden := [name for name in sheets if visible and name not in shown]:
        source.notes.append(f"{origin}: did not read what is hidden ({listing(hidden)}).")
    return chosen


def _fill_merged(
    rows: list[list[Any]], merged: list[tuple[Cell, Cell]]
) -> tuple[list[Cell], list[Cell]]:
    """Repeat a value that spans rows of one column. Gives the cells filled and those left empty."""
    filled: list[Cell] = []
    emptied: list[Cell] = []
    for (top, left), (bottom, right) in merged:
        if top >= len(rows) or left >= len(rows[top]) or rows[top][left] == "":
            continue
        if left < right:
            if sum(cell != "" for cell in rows[top]) > 1:  # A lone cell is a title or a footnote.
                emptied.append((top, left + 1))
            continue
        for i in range(top + 1, min(bottom + 1, len(rows))):
            if rows[i][left] == "" and any(cell != "" for cell in rows[i]):
                rows[i][left] = rows[top][left]
                filled.append((i, left))
    return filled, emptied


def _text(cell: Any) -> str:
    """A cell as a CSV export would have it, without rounding."""
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text  # never thousands
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return str(cell)


def _check_extent(origin: str, content: bytes) -> None:
    """Refuse a sheet with a stray cell so far out that its rectangle would not fit in memory."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            if not name.startswith("xl/worksheets/"):
                continue
            letters, height = set(), 0
            for cell in _CELL.finditer(archive.read(name)):
                letters.add(cell[1])
                height = max(height, int(cell[2]))
            last = max(letters, key=lambda text: (len(text), text), default=b"")
            width = column_number(last.decode())
            if width * height > (most := limits.LIMITS["cells"] // _COST_OF_CELL):
                raise InputError(
                    f"{origin}: a sheet reaches to {last.decode()}{height}, but the limit is "
                    f"{most:,} cells. Delete stray cells, or export the table as CSV."
                )
