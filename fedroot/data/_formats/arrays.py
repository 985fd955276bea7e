"""Arrays in NumPy's NPZ format and in IDX, the format of MNIST."""

import io
import math
import re
import struct
import tokenize
from pathlib import Path
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot.data import _limits as limits
from fedroot.data._formats.files import expect_whole, plain_name, read_bytes
from fedroot.data._rows import Rows, Sheet, Source, Target, Words, numbered
from fedroot.data._tables import TEXT, as_names, parse
from fedroot.data._text import fold, listing, quote, tidy

_FEATURE_KEYS = ("x", "data", "features", "images", "x_train", "arr_0")
_LABEL_KEYS = ("y", "target", "targets", "label", "labels", "y_train", "arr_1")
_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


def to_table(source: Source, X: Any, extra: dict[str, Any], names: Any = None) -> Sheet:
    """An array with one row, or one image, per sample, and more columns beside it."""
    if X.ndim == 0 or X.size == 0:
        raise InputError(f"{source.origin} is empty: its features have shape {X.shape}.")
    X = _cells(source, "the features", X.reshape(len(X), -1))
    limits.check("rows", len(X), source.origin)
    limits.check("columns", X.shape[1], source.origin)
    limits.check("cells", X.size, source.origin)
    if names is not None and len(names) != X.shape[1]:
        raise InputError(f"{source.origin} has {len(names)} names for {X.shape[1]} features.")
    heads = numbered(X.shape[1]) if names is None else [tidy(str(name)) for name in names]
    beside = [_column(source, name, cells, len(X)) for name, cells in extra.items()]
    lines = np.arange(1, len(X) + 1)
    return Sheet(source, [*heads, *extra], [*X.T, *beside], lines, named=names is not None)


def _cells(source: Source, what: str, array: Any) -> Any:
    if array.dtype.kind not in "biufSU":
        raise InputError(f"{source.origin}: {what} are of type {array.dtype}, not real numbers.")
    if array.dtype.kind == "S":
        array = np.strings.decode(array, "utf-8", "replace")
    return array.astype(TEXT) if array.dtype.kind == "U" else array


def _column(source: Source, name: str, array: Any, rows: int) -> Any:
    if array.shape not in ((rows,), (rows, 1)):
        raise InputError(
            f"{source.origin}: {quote(name)} has shape {array.shape}, "
            f"but the features have {rows:,} rows. Store one value for each row."
        )
    return _cells(source, f"the values of {quote(name)}", array.ravel())


def read_npz(origin: str, content: bytes, target: str | None, site: str | None) -> Sheet | Rows:
    """Features `X`, dense or as the parts of a SciPy sparse matrix, with labels `y`."""
    with (
        expect_whole(origin, "NPZ file", MemoryError, SyntaxError, TypeError, tokenize.TokenError),
        np.load(io.BytesIO(content), allow_pickle=False) as file,
    ):
        try:
            arrays = {fold(name): file[name] for name in file.files}
        except ValueError as error:
            if "pickle" not in str(error):
                raise
            raise InputError(
                f"{origin} holds pickled objects, which are never loaded. Store numbers or strings."
            ) from None
        if not all(isinstance(array, np.ndarray) for array in arrays.values()):
            raise ValueError("a part is not an array")
    source = Source(origin, "row")
    labels = next((key for key in (fold(target or ""), *_LABEL_KEYS) if key in arrays), None)
    site = fold(site) if site and fold(site) in arrays else None
    extra = {key: arrays[key] for key in (labels, site) if key}
    if {"data", "shape", "format"} <= arrays.keys() or "indptr" in arrays:
        return _sparse_rows(source, arrays, labels, site)
    features = next((key for key in _FEATURE_KEYS if key in arrays), None)
    if features is None:
        raise InputError(f"{origin} holds {listing(arrays)}. Name the features X, the labels y.")
    if unused := arrays.keys() - {features, "feature_names", *extra}:
        source.notes.append(f"{origin}: did not use {listing(sorted(unused))}.")
    names = arrays["feature_names"].ravel() if "feature_names" in arrays else None
    sheet = to_table(source, arrays[features], extra, names)
    if labels and not target and sheet.names.count(labels) > 1:  # a feature is called y too
        labels = sheet.names[-len(extra)] = f"{labels} (label)"
    sheet.target = labels or ""
    return sheet


def _sparse_rows(
    source: Source, arrays: dict[str, Any], labels: str | None, site: str | None
) -> Rows:
    from scipy import sparse

    with expect_whole(source.origin, "sparse matrix", KeyError, TypeError):
        rows, width = (int(size) for size in arrays["shape"])
        limits.check("rows", rows, source.origin)
        limits.check("features", width, source.origin)
        data = arrays["data"].astype(float, casting="same_kind")
        if "row" in arrays:
            X = sparse.coo_array((data, (arrays["row"], arrays["col"])), (rows, width))
        else:
            kind = sparse.csc_array if "csc" in str(arrays.get("format")) else sparse.csr_array
            X = kind((data, arrays["indices"], arrays["indptr"]), (rows, width))
            X.check_format()
    X = X.tocsr()
    X.sum_duplicates()
    if len(bad := np.flatnonzero(~(np.abs(X.data) <= limits.LARGEST_VALUE))):
        row = int(np.searchsorted(X.indptr, bad[0], side="right"))
        raise InputError(f"{source.place(row)}: a value is infinite or NaN. Correct it.")
    lines, target = np.arange(1, rows + 1), None
    if labels:
        sheet = Sheet(source, [labels], [_column(source, labels, arrays[labels], rows)], lines)
        numbers, words = parse(sheet, 0, ".")
        target = Target(labels, numbers, words or Words(np.full(rows, -1), []))
    sites = as_names(_column(source, site, arrays[site], rows)) if site else None
    return Rows(source, lines, X, target, sites=sites)


def is_idx(content: bytes) -> bool:
    return content[:2] == b"\0\0" and len(content) > 3 and content[2] in _IDX_TYPES


def labels_beside(path: Path) -> Path | None:
    """The IDX file with the labels of the images in `path`, packed or not."""
    name = plain_name(path).name
    wanted = re.sub(r"idx\d", "idx1", name.replace("images", "labels"))
    if "images" not in name:
        return None
    return next((p for p in sorted(path.parent.iterdir()) if plain_name(p).name == wanted), None)


def read_idx(path: Path, content: bytes) -> Sheet:
    """Images, with the labels that lie beside them."""
    images, labels = _idx_array(path, content), labels_beside(path)
    if images.ndim < 2:
        raise InputError(f"{path} holds labels only. Give the images file, or the folder of both.")
    extra = {"label": _idx_array(labels, read_bytes(labels))} if labels else {}
    sheet = to_table(Source(str(path), "image"), images, extra)
    sheet.target = "label" if labels else ""
    return sheet


def _idx_array(path: Path, content: bytes) -> Any:
    if not is_idx(content):
        raise InputError(f"{path} is not an IDX file.")
    dtype, offset = np.dtype(_IDX_TYPES[content[2]]), 4 + 4 * content[3]
    shape = struct.unpack(f">{content[3]}I", content[4:offset].ljust(offset - 4, b"\0"))
    with expect_whole(path, "IDX file"):
        if len(content) != (size := offset + math.prod(shape) * dtype.itemsize):
            raise EOFError(f"{len(content):,} bytes, where its header promises {size:,}")
        return np.frombuffer(content, dtype, offset=offset).reshape(shape)
