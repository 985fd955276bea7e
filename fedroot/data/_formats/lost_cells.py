"""Finding a workbook's cells that look filled in a spreadsheet, but are read as empty."""

import io
import re
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

Cell = tuple[int, int]  # a row and a column, counted from 0
# In an .xls file, the records of a constant and of a formula whose value is an error.
_ERROR = rb"[\x00\x07\x0f\x17\x1d\x24\x2a]"
_XLS_ERROR = re.compile(
    rb"\x05\x02\x08\x00(.{4})..%s\x01|\x06\x00..(.{4})..\x02.%s...\xff\xff" % (_ERROR, _ERROR),
    re.DOTALL,
)


@dataclass
class LostCells:
    """One sheet's error cells, formulas that have no saved value, and merged ranges."""

    errors: list[Cell] = field(default_factory=list)
    formulas: list[Cell] = field(default_factory=list)
    merged: list[tuple[Cell, Cell]] = field(default_factory=list)  # the first and last corner
    searched: bool = True  # False for .xlsb, of which only merged ranges are known


def column_number(letters: str) -> int:
    """1 for A, 27 for AA."""
    return sum((ord(letter) - 64) * 26**i for i, letter in enumerate(reversed(letters)))


def find_lost_cells(content: bytes, sheet: Any, rows: list[list[Any]]) -> LostCells:
    """What calamine's `sheet` of the workbook `content` does not show in its `rows`."""
    lost = LostCells(merged=list(sheet.merged_cell_ranges or ()), searched=False)
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if "xl/workbook.xml" in archive.namelist():
                _search_excel(archive.read(_excel_part(archive, sheet.name)), lost)
            elif "content.xml" in archive.namelist():
                _search_open_document(archive.read("content.xml"), sheet.name, lost)
    else:
        _search_old_excel(content, rows, lost)
    return lost


def _search_old_excel(content: bytes, rows: list[list[Any]], lost: LostCells) -> None:
    """The records do not name their sheet, so an error counts where this sheet has no value."""
    places = {struct.unpack("<HH", m[1] or m[2]) for m in _XLS_ERROR.finditer(content)}
    lost.errors = [(i, j) for i, j in places if i < len(rows) and rows[i][j : j + 1] == [""]]
    lost.searched = True


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    """Without their namespaces. Of two with one name the later counts, which is LibreOffice's."""
    return {key.rpartition("}")[2]: value for key, value in element.items()}


def _excel_part(archive: zipfile.ZipFile, name: str) -> str:
    def listed(part: str, tag: str) -> Iterator[dict[str, str]]:
        return map(
            _attributes, ElementTree.fromstring(archive.read(part)).iterfind(f".//{{*}}{tag}")
        )

    links = {r["Id"]: r["Target"] for r in listed("xl/_rels/workbook.xml.rels", "Relationship")}
    target = {s["name"]: links.get(s["id"], "") for s in listed("xl/workbook.xml", "sheet")}[name]
    return "xl/" + target.removeprefix("/").removeprefix("xl/")


def _search_excel(xml: bytes, lost: LostCells) -> None:
    lost.searched = True
    if not re.search(rb"""t=["']e["']|<(?:\w+:)?f[ />]""", xml):
        return
    i = -1
    for _, row in ElementTree.iterparse(io.BytesIO(xml)):
        if not row.tag.endswith("}row"):
            continue
        i, j = int(row.get("r", i + 2)) - 1, -1
        for cell in row:
            j = (
                column_number(cell.get("r", "").rstrip("0123456789")) - 1
                if cell.get("r")
                else j + 1
            )
            saved, text = cell.findtext("{*}v"), cell.get("t") in ("str", "inlineStr")
            if cell.get("t") == "e":
                lost.errors.append((i, j))
            elif cell.find("{*}f") is not None and not saved and not text:
                lost.formulas.append((i, j))
        row.clear()


def _search_open_document(xml: bytes, name: str, lost: LostCells) -> None:
    lost.searched = True
    if not re.search(rb":formula=|-spanned=", xml):
        return
    tables = ElementTree.fromstring(xml).iterfind(".//{*}table")
    rows = (t.iterfind(".//{*}table-row") for t in tables if _attributes(t).get("name") == name)
    i = 0
    for row in next(rows, ()):
        j = 0
        for cell in row:
            facts = _attributes(cell)
            if facts.get("value-type") == "error":
                lost.errors.append((i, j))
            elif "formula" in facts and "value-type" not in facts and not len(cell):
                lost.formulas.append((i, j))
            down, across = (int(facts.get(f"number-{k}-spanned", 1)) for k in ("rows", "columns"))
            if down * across > 1:
                lost.merged.append(((i, j), (i + down - 1, j + across - 1)))
            j += int(facts.get("number-columns-repeated", 1))
        i += int(_attributes(row).get("number-rows-repeated", 1))
