"""Parquet files."""

import io
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot.data import _limits as limits
from fedroot.data._formats.files import expect_whole
from fedroot.data._rows import Sheet, Source
from fedroot.data._tables import TEXT
from fedroot.data._text import quote, tidy


def read_parquet(origin: str, content: bytes) -> Sheet:
    """The file's columns. A list or record column, or pandas's row labels, are left out."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    source = Source(origin, "row")
    with expect_whole(origin, "Parquet file", pa.ArrowException):
        file = pq.ParquetFile(io.BytesIO(content))
        facts = file.metadata
        limits.check("rows", facts.num_rows, origin)
        limits.check("columns", facts.num_columns, origin)
        limits.check("cells", facts.num_rows * facts.num_columns, origin)
        size = sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups))
        limits.check("bytes", size, f"{origin}, unpacked")
        table = file.read(use_threads=False)
    if not table.num_rows:
        raise InputError(f"{origin} has a header but no rows of data.")
    names, columns = [], []
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_nested(column.type):
            source.warnings.append(f"{origin}: ignored column {quote(name)}, which holds lists.")
        elif not name.startswith("__index_level_"):
            names.append(tidy(name))
            columns.append(_cells(column))
    return Sheet(source, names, columns, np.arange(1, table.num_rows + 1))


def _cells(column: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_integer(column.type) and not column.null_count:
        return column.to_numpy()  # a long identifier keeps its last digits
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
    if any(kind(column.type) for kind in kinds):
        return column.cast(pa.float64(), safe=False).to_numpy()
    try:
        values = column.to_pylist()
    except (OverflowError, ValueError, KeyError):  # a year past 9999, or an unknown time zone
        if pa.types.is_timestamp(column.type):
            column = column.cast(pa.timestamp(column.type.unit))
        values = column.cast(pa.string()).to_pylist()
    cells = (c.decode(errors="replace") if isinstance(c, bytes) else c for c in values)
    return np.array(["" if cell is None else str(cell).strip() for cell in cells], dtype=TEXT)
