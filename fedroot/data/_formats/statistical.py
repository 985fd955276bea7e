"""The files of Stata, SPSS and SAS, which pyreadstat reads."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot.data import _limits as limits
from fedroot.data._formats.files import expect_whole, plain_name, read_bytes
from fedroot.data._rows import Labelled, Sheet, Source
from fedroot.data._tables import TEXT
from fedroot.data._text import as_option, counted, listing, quote, tidy

# How each file begins, what it is called, and pyreadstat's function for it.
_FORMATS = (
    (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", "Stata file", "read_dta"),
    (rb"\$FL[23]@\(#\)", "SPSS file", "read_sav"),
    (rb"\x00{12}\xc2\xea\x81\x60", "SAS file", "read_sas7bdat"),
    (rb"HEADER RECORD\*{7}LIB", "SAS transport file", "read_xport"),
)
_TRANSPORT_RECORD = 80
_NO_ANSWER = re.compile(
    r"(?i)missing|unknown|refus|declin|no answer|n[o'’]t (?:know|appl|avail|ask|answ|record|done)"
    r"|^(?:n/?a|dk)$"
)


def statistical_format(content: bytes) -> tuple[str, str] | None:
    """The format's name and pyreadstat's function, if the content is of such a format."""
    return next(((kind, reader) for s, kind, reader in _FORMATS if re.match(s, content)), None)


def read_statistical(origin: str, path: Path, content: bytes, kind: str, reader: str) -> Sheet:
    """The file's variables. What it marks as missing is empty, and labelled codes become words."""
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            f"{origin} is a {kind}, which needs the package pyreadstat. "
            "Install it with: pip install 'fedroot[readstat]'"
        ) from None

    read = getattr(pyreadstat, reader)
    errors = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ArithmeticError, LookupError)
    with expect_whole(origin, kind, *errors):
        if reader == "read_xport" and len(content) % _TRANSPORT_RECORD:
            raise EOFError("it ends inside a record")
        # Stata's value labels come last, and pyreadstat does not miss them.
        if content.startswith(b"<stata_dta>") and b"</stata_dta>" not in content[-4096:]:
            raise EOFError("its end is missing")
        _, facts = read(io.BytesIO(content), metadataonly=True, output_format="dict")
        limits.check("rows", facts.number_rows or 0, origin)
        limits.check("columns", facts.number_columns, origin)
        limits.check("cells", (facts.number_rows or 0) * facts.number_columns, origin)
        variables, facts = read(io.BytesIO(content), output_format="dict")
    if not (rows := len(next(iter(variables.values()), ()))):
        raise InputError(f"{origin} has a header but no rows of data.")
    labels = facts.variable_value_labels
    if reader == "read_sas7bdat" and (catalog := _catalog_beside(path)):
        with expect_whole(catalog, "SAS catalog", *errors):
            _, formats = pyreadstat.read_sas7bcat(io.BytesIO(read_bytes(catalog)))
        known = {_format_key(name): its for name, its in formats.value_labels.items()}
        labels = {v: known.get(_format_key(name)) for v, name in facts.variable_to_label.items()}
    columns = [_cells(v, facts.readstat_variable_types[name]) for name, v in variables.items()]
    names = [tidy(name) for name in variables]
    sheet = Sheet(Source(origin, "row"), names, columns, np.arange(1, rows + 1))
    _apply_labels(sheet, [labels.get(name) or {} for name in variables])
    return sheet


def _catalog_beside(path: Path) -> Path | None:
    """SAS keeps value labels in a file of their own."""
    stems = (plain_name(path).stem, "formats")
    return next((p for s in stems if (p := path.with_name(f"{s}.sas7bcat")).is_file()), None)


def _format_key(name: str) -> str:
    """The name of a SAS format without the width that a variable adds to it."""
    return name.upper().rstrip(".0123456789")


def _cells(values: Any, stored_as: str) -> Any:
    if all(value is None or isinstance(value, int | float) for value in values):
        return np.array(values, dtype=np.float32 if stored_as == "float" else float)
    return np.array(["" if v is None or v != v else str(v).strip() for v in values], dtype=TEXT)


def _apply_labels(sheet: Sheet, value_labels: list[dict[Any, str]]) -> None:
    """Put labels in place of codes in each column whose values all have one."""
    source, worded = sheet.source, []
    for j, labels in enumerate(value_labels):
        if not labels:
            continue
        name, codes = sheet.names[j], sheet.columns[j]
        sheet.labelled[j] = column = Labelled(codes, {k: v for k, v in labels.items() if tidy(v)})
        present = {code for code in codes.tolist() if code == code and code != ""}
        if present <= column.labels.keys():
            sheet.columns[j] = column.words()
            worded.append(name)
        elif any(_NO_ANSWER.search(column.labels.get(code, "")) for code in present):
            column.doubt = (
                f"{source.origin}, column {quote(name)}: a value is labelled as unknown, but not "
                f"marked as missing. To empty it, pass {as_option('--missing', name, 'CODE')}."
            )
    if worded:
        source.notes.append(
            f"{source.origin} has value labels for {counted(len(worded), 'column')} "
            f"({listing(worded)}). They replace the codes, except with --kind COLUMN=number."
        )
