"""A file's bytes, unpacked within limits, and the encoding of its text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from fedroot._errors import InputError
from fedroot.data import _limits as limits

FORMATS = "CSV, TSV, Excel, Parquet, Stata, SPSS, SAS, NPZ, LIBSVM or IDX"
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ\x00": lzma} | {
    b"BZh%d" % level: bz2 for level in range(1, 10)
}
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# In Windows-1252 this would be Ã and a symbol, which no language writes.
_UTF8_LETTER = re.compile(rb"\xc3[\x80-\xbf]")
_BLOCK = 2**22
_DAMAGE = (
    EOFError,
    OSError,
    RuntimeError,
    ValueError,
    lzma.LZMAError,
    zlib.error,
    zipfile.BadZipFile,
)


def plain_name(path: Path) -> Path:
    """The file's name without a suffix for compression."""
    return Path(path.stem if path.suffix.lower() in _PACKED_SUFFIXES else path.name)


@contextmanager
def expect_whole(origin: object, kind: str, *errors: type[Exception]) -> Iterator[None]:
    """Turn a library's failure to read a file to its end into a message."""
    failures: tuple[type[Exception], ...] = (*_DAMAGE, *errors)
    try:
        yield
    except InputError:
        raise
    except failures as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0][:120]
        raise InputError(
            f"{origin}: the {kind} is truncated or damaged ({reason}). Copy or export it again."
        ) from None


def read_bytes(path: Path) -> bytes:
    """The content of a file, which may be packed with gzip, bzip2 or xz, or be alone in a zip."""
    try:
        limits.check("bytes", path.stat().st_size, str(path))
        with path.open("rb") as stream:
            content = _drain(stream, limits.LIMITS["bytes"], path)  # a pipe states no size
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    with expect_whole(path, "archive"):
        for magic, packer in _PACKERS.items():
            if content.startswith(magic):
                with packer.open(io.BytesIO(content)) as stream:
                    content = _drain(stream, len(content), path)
                break
        if content.startswith(b"PK\x03\x04"):
            content = _unzip(content, path)
    if not content or content.isspace():
        raise InputError(f"{path} is empty. Copy or export it again.")
    return content


def _drain(stream: IO[bytes], packed: int, path: Path) -> bytes:
    content = io.BytesIO()
    while block := stream.read(_BLOCK):
        content.write(block)
        limits.check_unpacked(content.tell(), packed, str(path))
    return content.getvalue()


def zip_members(content: bytes) -> list[str]:
    """The files in a zip archive, without the ones that macOS adds."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]


def _unzip(content: bytes, path: Path) -> bytes:
    """The one file in a zip. Workbooks and NPZ files are zips too, and stay whole."""
    names = zip_members(content)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.check_unpacked(size, len(content), str(path))
        workbook = "[Content_Types].xml" in names or "mimetype" in names
        if workbook or all(name.endswith(".npy") for name in names):
            return content
        if len(names) > 1:
            raise InputError(f"{path} holds {len(names)} files. Unpack it and give the folder.")
        inner = archive.read(names[0])
    return _unzip(inner, path) if names[0].lower().endswith((".xlsx", ".npz")) else inner


def find_encoding(content: bytes, origin: str) -> str:
    """Unicode if the bytes are, else Windows-1252, or "mixed" for a file with both."""
    start = content[:4096]
    marked = [name for mark, name in _MARKS.items() if content.startswith(mark)]
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if not marked and len(start) / 4 < high_bytes.count(0) > 0.9 * start.count(0):
            marked = [name]
    if marked:
        if not _decodes(content, marked[0]):
            raise InputError(f"{origin}: its {marked[0]} text is truncated or damaged.")
        return marked[0]
    controls = sum(byte < 9 or 13 < byte < 27 for byte in start)
    if controls > 2 + len(start) / 20:
        raise InputError(f"{origin} is not in a known format. Give a {FORMATS} file.")
    if _decodes(content, "utf-8"):
        return "utf-8"
    return "mixed" if _UTF8_LETTER.search(content) else "cp1252"


def _decodes(content: bytes, encoding: str) -> bool:
    blocks = (content[i : i + _BLOCK] for i in range(0, len(content), _BLOCK))
    try:
        for _ in codecs.iterdecode(blocks, encoding):
            pass
    except UnicodeError:
        return False
    return True


def open_text(content: bytes, encoding: str) -> IO[str]:
    """The content as lines, whichever way they end."""
    codec = "utf-8" if encoding == "mixed" else encoding
    return io.TextIOWrapper(io.BytesIO(content), codec, errors="fedroot-windows")


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("fedroot-windows", _as_windows)
