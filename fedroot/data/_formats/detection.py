"""From a path or a name to its content. The content decides, not the suffix."""

import os
import re
from collections.abc import Collection
from itertools import chain
from pathlib import Path

from fedroot._errors import InputError
from fedroot.data._formats import arrays, named
from fedroot.data._formats.delimited import read_delimited
from fedroot.data._formats.files import (
    FORMATS,
    find_encoding,
    open_text,
    plain_name,
    read_bytes,
    zip_members,
)
from fedroot.data._formats.libsvm import looks_like_libsvm, read_libsvm
from fedroot.data._formats.parquet import read_parquet
from fedroot.data._formats.statistical import read_statistical, statistical_format
from fedroot.data._formats.workbook import read_workbook
from fedroot.data._rows import Rows, Sheet, Source
from fedroot.data._tables import without_footer
from fedroot.data._text import fold, listing, quote, tidy

_NOT_DATA = {".md", ".rst", ".pdf", ".doc", ".docx", ".html", ".json", ".jsonl", ".xml", ".toml"}
_NOT_DATA |= {".yaml", ".yml", ".ini", ".db", ".log", ".names", ".py", ".ipynb", ".png", ".jpg"}
_NOT_DATA |= {
    ".tar",
    ".tgz",
    ".pkl",
    ".pickle",
    ".npy",
    ".arff",
    ".sas7bcat",
    ".sas",
    ".do",
    ".sps",
}
_BACKUPS = (".bak", ".old", ".orig", ".tmp", "~")
_MARKUP = re.compile(r'\s*(?:<(?:!doctype|html|table|\?xml)\b|\[?\s*\{\s*")', re.IGNORECASE)
# Western words have few accents in a row, and Windows-1252 leaves five bytes unused.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")


def read_file(
    where: str | Path,
    columns: Collection[str],
    target: str | None,
    site: str | None,
    categories: Collection[str] = (),
) -> Sheet | Rows:
    """A table, or sparse rows. The expected names and categories help to find a table's ends."""
    if isinstance(where, str) and named.is_named(where):
        return named.read_named(where)
    path, origin = Path(os.path.expanduser(where)), str(where)
    if not os.path.exists(path):
        names = ", ".join([*named.BUNDLED, *(n for n in named.PUBLISHED if not n.endswith(".t"))])
        raise InputError(f"{origin}: no such file or folder. The named data sets are {names}.")
    hints = {fold(name) for name in (*columns, target, site) if name}
    content, suffix = read_bytes(path), plain_name(path).suffix.lower()
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content[:4096]):
        return read_parquet(origin, content)
    if content.startswith(b"PK\x03\x04") and all(n.endswith(".npy") for n in zip_members(content)):
        return arrays.read_npz(origin, content, target, site)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return without_footer(read_workbook(origin, content, hints), categories)
    if found := statistical_format(content):
        return read_statistical(origin, path, content, *found)
    if arrays.is_idx(content):
        return arrays.read_idx(path, content)
    if suffix in _NOT_DATA:
        raise InputError(f"{origin}: {suffix} files are not read. Give a {FORMATS} file.")
    source, encoding = Source(origin), find_encoding(content, origin)
    if encoding == "cp1252" and _NOT_WESTERN.search(content):
        source.warnings.append(
            f"{origin} is not Unicode, and does not look like Windows-1252, as which it was read. "
            "Its words may be garbled or confused: save it as UTF-8."
        )
    elif encoding in ("cp1252", "mixed"):
        source.notes.append(f"{origin} has text that is not Unicode: read it as Windows-1252.")
    text = open_text(content, encoding)
    start = text.readlines(2**16) + text.readlines(1) + text.readlines(1) or [""]
    if _MARKUP.match("".join(start[:5])):
        raise InputError(f"{origin} holds HTML, XML or JSON. Give a {FORMATS} file.")
    if suffix in (".svm", ".libsvm", ".svmlight") or looks_like_libsvm(start, not columns):
        return read_libsvm(source, chain(start, text))
    return without_footer(
        read_delimited(source, start[:200], chain(start, text), hints), categories
    )


def find_files(source: str, notes: list[str]) -> dict[str, str | Path]:
    """A folder's data files by client name, in order. A file or a named set has no such name."""
    if not source.strip():
        raise InputError("The data's path is empty. Give a file, a folder or a name.")
    folder = Path(os.path.expanduser(source))
    if named.is_named(source) or not os.path.isdir(folder):
        return {"": source}
    try:
        entries = [p for p in sorted(folder.iterdir()) if not p.name.startswith((".", "~$"))]
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}.") from None
    labels = {arrays.labels_beside(path) for path in entries if "idx" in path.name}
    paths, others = [], []
    for path in entries:
        name = plain_name(path)
        prose = name.stem.lower() in ("readme", "license", "licence", "notes")
        if (
            prose
            or path.is_dir()
            or path.name.lower().endswith(_BACKUPS)
            or name.suffix.lower() in _NOT_DATA
        ):
            others.append(path.name)
        elif path not in labels:
            paths.append(path)
    if not paths:
        raise InputError(f"{folder} holds no {FORMATS} file. It needs one for each client.")
    files: dict[str, Path] = {}
    for path in paths:
        name = plain_name(path)
        client = tidy(name.name if name.suffix[1:].isdecimal() else name.stem)
        if (twin := files.setdefault(client, path)) != path:
            raise InputError(
                f"{twin} and {path.name} would both be client {quote(client)}. "
                "Keep one file for each client."
            )
    if others:
        notes.append(f"{folder}: did not read {listing(others)}.")
    return {client: files[client] for client in sorted(files)}
