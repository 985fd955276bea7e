"""Reading cells as people write them: numbers in any usual style, words, or nothing."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from fedroot._errors import CellError
from fedroot._types import Array, Indexes
from fedroot.data._limits import LARGEST_VALUE
from fedroot.data._rows import Sheet, Words
from fedroot.data._text import as_option, counted, fold, quote, tidy

TEXT = np.dtypes.StringDType()
_DASHES = frozenset(["-", "--", "–", "—"])
MISSING = _DASHES | {"", "?", ".", "na", "n/a", "n.a", "#n/a", "<na>", "nan", "null", "\\n"}

_CURRENCY = "[$£¥\u20a0-\u20c0]"
_ORNAMENT = re.compile(rf"^([-+]?) ?{_CURRENCY} ?| ?{_CURRENCY}$")
_DIGITS = {
    mark: re.compile(
        rf"[-+]?(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|{lakhs}\d*)"
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, group, lakhs in ((".", ",", r"[1-9]\d?(?:,\d\d)+,\d{3}|"), (",", ".", ""))
}
_GROUPING = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
_CODE = re.compile(r"(?!(?:YES|NO|TRUE|FALSE|POS|NEG)$)[A-Z]{2,5}")
_SHAPE = str.maketrans("23456789", "11111111")
_BOUND = re.compile(
    r"(?P<sign>[<>]=?|[≤≥]) ?(?P<after>-?[.,]?\d[\d.,]* ?%?)"
    r"|(?P<before>\d[\d.,]*)(?: ?\+| (?:or|and) (?:older|over|more|above|younger|under|less|below))"
)
_SIGN_IN_WORDS = re.compile(
    r"^(?:(?P<above>over|above|(?:older|more|greater) than)|under|below|(?:younger|less) than) "
)
_PADDED = re.compile(r"0\d+")


def to_number(cell: str, mark: str = ".") -> float | None:
    """The number in a cell whose decimal mark is `mark`; None if it holds something else."""
    if "_" not in cell and (mark == "." or "." not in cell):
        try:
            return float(cell)
        except ValueError:
            pass
    text = unicodedata.normalize("NFKC", tidy(cell)).replace("−", "-")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    percent = text.endswith("%")
    text = _ORNAMENT.sub(r"\1", text.removesuffix("%").rstrip())
    if not _DIGITS[mark].fullmatch(text):
        return None
    try:
        return float(text.translate(_GROUPING[mark])) / (100 if percent else 1)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Whether the cell holds a finite number under either decimal mark."""
    return any(math.isfinite(n) for m in ".," if (n := to_number(cell, m)) is not None)


def distinct(cells: Any) -> tuple[list[str], Indexes]:
    """The different cells, and each row's position among them."""
    seen: dict[str, int] = {}
    codes = np.fromiter((seen.setdefault(c, len(seen)) for c in cells.tolist()), np.int32)
    return list(seen), codes


def _evidence(cells: Any) -> tuple[str | None, int | None]:
    """The decimal mark that the column proves, or else the first row that could go either way."""
    if cells.dtype != TEXT:
        return None, None
    points, commas = (np.strings.find(cells, mark) >= 0 for mark in ".,")
    proven, unsure, seen = set(), None, set()
    # A column with both signs may come from people who use them in opposite ways.
    enough = 2 if points.any() and commas.any() else 1
    for row in np.flatnonzero(points | commas):
        # Only where the digits stand matters, and which are zeros.
        if (shape := cells[row].translate(_SHAPE)) in seen:
            continue
        seen.add(shape)
        point, comma = to_number(shape, "."), to_number(shape, ",")
        if (point is None) != (comma is None):
            proven.add("," if point is None else ".")
            if len(proven) == enough == 1:
                break
        elif point != comma and unsure is None:
            unsure = int(row)
    if len(proven) == 1:
        return proven.pop(), None
    return ("both" if proven else None), unsure


def decimal_marks(sheet: Sheet, columns: Iterable[int]) -> dict[int, str]:
    """Each column's decimal mark. 1,234 and 1.234 follow their column, or else their file."""
    evidence = {j: _evidence(sheet.columns[j]) for j in columns}
    proven = {mark for mark, _ in evidence.values() if mark}
    usual = next(iter(proven)) if proven in ({"."}, {","}) else None
    marks = {}
    for j, (mark, row) in evidence.items():
        if row is not None:
            written = "," if "," in sheet.columns[j][row] else "."
            likely = written if sheet.delimiter == ";" else "."
            mark = usual or likely
            plain = written == "." and not proven and sheet.delimiter != ";"
            if written != usual and not plain:
                sheet.source.warnings.append(
                    f"{sheet.source.place(sheet.lines[row], sheet.names[j])}: numbers like "
                    f"1{written}234 are ambiguous, and were read as "
                    f"{'a decimal fraction' if written == mark else 'thousands'}. "
                    "If that is wrong, export them with a decimal point and no separators."
                )
        marks[j] = "," if mark == "," else "."
    return marks


def parse(
    sheet: Sheet, j: int, mark: str, known: Collection[str] = ()
) -> tuple[Array, Words | None]:
    """A column's numbers (NaN elsewhere), and its words if it has any.

    Cells whose keys are `known` were words in training, and stay so in any company.
    """
    cells, words = sheet.columns[j], None
    if j in sheet.words:
        known = {*known, *sheet.words[j]}
    if sheet.kinds.get(j) == "category":
        return np.full(len(cells), np.nan), as_names(cells, known)
    if cells.dtype != TEXT:
        numbers = cells.astype(float)
    elif mark == "." and not known and (plain := _plain_numbers(cells)) is not None:
        numbers = plain
    else:
        numbers, words = _parse_distinct(sheet, j, mark, known)
    bad = np.flatnonzero(np.abs(numbers) > LARGEST_VALUE)
    if len(bad):
        size = "infinite" if np.isinf(numbers[bad[0]]) else f"beyond {LARGEST_VALUE:g}"
        raise CellError(
            f"{sheet.source.place(sheet.lines[bad[0]], sheet.names[j])}: ",
            quote(str(cells[bad[0]])),
            f" is {size}. Correct the cell or empty it.",
        )
    return numbers, words


def _plain_numbers(cells: Any) -> Array | None:
    """The fast path: a column of plain numbers and empty cells."""
    numbers, filled = np.full(len(cells), np.nan), cells != ""
    try:
        numbers[filled] = (cells if filled.all() else cells[filled]).astype(float)
    except ValueError:
        return None
    return None if (np.strings.find(cells, "_") >= 0).any() else numbers


def _parse_distinct(
    sheet: Sheet, j: int, mark: str, known: Collection[str]
) -> tuple[Array, Words | None]:
    texts, codes = distinct(sheet.columns[j])
    other = ",."[mark == ","]
    values = [n if (n := to_number(t, mark)) is not None else to_number(t, other) for t in texts]
    graded = any(text.endswith("+") for text in texts)  # beside "1+", "1-" is not minus one
    for i, text in enumerate(texts):
        if (graded and text.endswith("-")) or (known and fold(text) in known):
            values[i] = None
    if sheet.conventions > 1:
        _read_bounds(sheet, j, mark, known, texts, values, codes)
    if not any(value is not None and math.isfinite(value) for value in values):
        values = [None] * len(texts)  # among words, "Inf" is a word

    def warn(i: int, doubt: str) -> None:
        place = sheet.source.place(sheet.lines[np.argmax(codes == i)], sheet.names[j])
        sheet.source.warnings.append(f"{place}: {doubt}")

    shares = [i for i, value in enumerate(values) if value and not math.isnan(value)]
    bare = [i for i in shares if not texts[i].endswith("%")]
    if 0 < len(bare) < len(shares):
        warn(
            bare[0],
            "this number has no percent sign, but others do. 12% was read as 0.12 and 12 as 12. "
            f"If they mean the same, pass {as_option('--kind', sheet.names[j], 'percent')}.",
        )
    if "na" not in known and _na_is_code(texts):
        remedy = as_option("--word", sheet.names[j], "NA")
        warn(texts.index("NA"), f"NA was read as empty. If it is a word here, pass {remedy}.")
    spelled = [t if v is None else "" for t, v in zip(texts, values, strict=True)]
    words = _words(spelled, codes, known)
    return np.array(values, dtype=float)[codes], words if words.spellings else None


def _read_bounds(
    sheet: Sheet,
    j: int,
    mark: str,
    known: Collection[str],
    texts: list[str],
    values: list[float | None],
    codes: Indexes,
) -> None:
    """Give cells such as "> 89" a value, if they stand in a column of measurements.

    On a short scale such as 0, 1, 2, 3+, or among ranges such as 18-65, they stay categories.
    """
    numbers = [value for value in values if value is not None and math.isfinite(value)]
    declared = sheet.kinds.get(j) in ("number", "percent")
    if not declared and all(value.is_integer() and 0 <= value <= 10 for value in numbers):
        return
    rest = [i for i, v in enumerate(values) if v is None and fold(texts[i]) not in MISSING]
    bounds = {i: near_bound(texts[i], mark) for i in rest if fold(texts[i]) not in known}
    found = [i for i, value in bounds.items() if value is not None]
    if found and (declared or len(rest) - len(found) <= len(numbers) // 2):
        for i in found:
            values[i] = bounds[i]
        rows = np.flatnonzero(np.isin(codes, found))
        sheet.source.notes.append(
            f"{sheet.source.place(sheet.lines[rows[0]], sheet.names[j])}: read a bound as the "
            f"nearest number that meets it ({counted(len(rows), 'such cell')})."
        )


def near_bound(cell: str, mark: str) -> float | None:
    """A value for a bound: 90 for "> 89", ">= 90" and "90+", and 17 for "< 18". Else None.

    A strict bound moves by one in its last digit, but a positive one is at most halved.
    """
    plain = unicodedata.normalize("NFKC", tidy(cell)).casefold()
    match = _BOUND.fullmatch(_SIGN_IN_WORDS.sub(lambda m: ">" if m["above"] else "<", plain))
    text = match and (match["after"] or match["before"])
    if not match or not text:
        return None
    if (value := to_number(text, mark)) is None:
        value = to_number(text, mark := ",."[mark == ","])
    if value is None or match["sign"] not in ("<", ">"):
        return value
    decimals = len(re.sub(r"\D", "", text.partition(mark)[2])) + 2 * text.endswith("%")
    step = 10.0**-decimals
    if match["sign"] == ">":
        return round(value + step, decimals)
    return max(round(value - step, decimals), value / 2) if value > 0 else value - step


def _na_is_code(texts: list[str]) -> bool:
    """Whether NA stands among codes such as EU and APAC, where it may be one of them."""
    others = [text for text in texts if text not in ("", "NA")]
    return "NA" in texts and bool(others) and all(map(_CODE.fullmatch, others))


def _words(texts: list[str], codes: Indexes, known: Collection[str]) -> Words:
    missing = (MISSING - _DASHES if "+" in map(str.strip, texts) else MISSING).difference(known)
    seen: dict[str, int] = {}
    recoded = [
        -1 if not t or fold(t) in missing else seen.setdefault(tidy(t), len(seen)) for t in texts
    ]
    return Words(np.array(recoded, dtype=np.int32)[codes], list(seen))


def as_names(cells: Any, known: Collection[str] = ()) -> Words:
    """A column of names, such as sites. Numbers stay as written, except that 3.0 is 3."""
    texts, codes = distinct(cells.astype(TEXT))
    names = [re.sub(r"^\s*(\d+)[.,]0\s*$", r"\1", text) for text in texts]
    return _words(names, codes, {*known, "na"} if _na_is_code(names) else known)


def first_padded(cells: Any) -> int | None:
    """The first row whose whole number has a leading zero, as codes have."""
    if cells.dtype != TEXT:
        return None
    padded = np.strings.startswith(cells, "0") & (cells != "0") & np.strings.isdecimal(cells)
    return int(np.argmax(padded)) if padded.any() else None


def padded_numbers(cells: Any) -> dict[float, str]:
    """The numbers that the column writes with leading zeros."""
    if first_padded(cells) is None:
        return {}
    return {float(text): text for text in distinct(cells)[0] if _PADDED.fullmatch(text)}
