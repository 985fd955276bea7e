"""Writing CSV files in which users' text stays text when a spreadsheet opens them."""

import csv
import re
from collections.abc import Iterable
from typing import IO

_FORMULA = re.compile(r"\s*[-+=@＋－＝＠]|[\t\r\n]")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
# A spreadsheet set to split on semicolons or tabs starts a new cell after each.
_AFTER_SEPARATOR = re.compile(r"([;\t\r\n])(?=[ \"]*[-+=@])")


def safe_cell(value: object) -> object:
    """The value, with an apostrophe before text that a spreadsheet would run as a formula.

    >>> safe_cell("=1+1"), safe_cell("-1"), safe_cell(-1.5)
    ("'=1+1", '-1', -1.5)
    """
    if not isinstance(value, str) or _NUMBER.fullmatch(value):
        return value
    text = _AFTER_SEPARATOR.sub(r"\1'", value)
    return "'" + text if _FORMULA.match(text) else text


def write_rows(file: IO[str], rows: Iterable[Iterable[object]]) -> None:
    """Write rows, the header among them, with every cell made safe."""
    csv.writer(file, lineterminator="\n").writerows(map(safe_cell, row) for row in rows)
