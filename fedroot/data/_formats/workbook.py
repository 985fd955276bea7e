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
from fedroot.data._rows import Sheet, Source
from fedroot.data._tables import to_sheet
from fedroot.data._text import fold, listing, quote

# A cell that has content; one that only has a style closes itself.
_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>')
# The reader holds the whole rectangle that a sheet spans, at 32 bytes a cell.
_COST_OF_CELL = 10


def read_workbook(origin: str, content: bytes, hints: Collection[str]) -> Sheet:
    """The table on the sheet that has the wanted columns, or else on the largest sheet."""
    from python_calamine import CalamineError, CalamineWorkbook

    with expect_whole(origin, "workbook", CalamineError):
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

    def hits(name: str) -> int:
        return max(sum(fold(str(cell)) in hints for cell in row) for row in sheets[name][:50])

    chosen = max(sheets, key=lambda name: (hits(name), len(sheets[name]) * len(sheets[name][0])))
    source = Source(origin, "row")
    if others := [name for name in sheets if name != chosen]:
        rivals = any(hits(name) == hits(chosen) and len(sheets[name]) > 2 for name in others)
        (source.warnings if rivals else source.notes).append(
            f"{origin}: read sheet {quote(chosen)} only, not {listing(others)}. "
            "To use another sheet, save it as a file of its own."
        )
    rows = sheets[chosen]
    return to_sheet(source, ((i, [_text(c) for c in row]) for i, row in enumerate(rows, 1)), hints)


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
            width = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(last)))
            if width * height > (most := limits.LIMITS["cells"] // _COST_OF_CELL):
                raise InputError(
                    f"{origin}: a sheet reaches to {last.decode()}{height}, but the limit is "
                    f"{most:,} cells. Delete stray cells, or export the table as CSV."
                )
