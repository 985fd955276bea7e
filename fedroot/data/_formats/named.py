"""Data sets that are known by name: scikit-learn's own, and some of LIBSVM's."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

from fedroot._errors import InputError
from fedroot.data._formats.arrays import to_table
from fedroot.data._formats.files import open_text, read_bytes
from fedroot.data._formats.libsvm import read_libsvm
from fedroot.data._rows import Rows, Sheet, Source

BASE_URL = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"


@dataclass(frozen=True)
class Published:
    """A file on LIBSVM's site. One without a pinned checksum is known by its shape."""

    file: str
    rows: int
    features: int
    sha256: str | None = None
    test: str | None = None


BUNDLED = ("breast-cancer", "diabetes", "digits")
PUBLISHED = {
    "a9a": Published(
        "a9a",
        32_561,
        123,
        "f5d5ffd8d865ff41328e7ee043e4b020816914ff6843ff15b98905ddbedce906",
        test="a9a.t",
    ),
    "a9a.t": Published(
        "a9a.t", 16_281, 122, "1f448a153f0320399a7e40836eb207655b0bde0f21fc941cc472193daa9f5de9"
    ),
    "leukemia": Published(
        "leu.bz2", 38, 7_129, "2f7dc1c8ea4343b17038e27ff777dad0a87d79a5fa29de54765055cc841cb75b"
    ),
    "w7a": Published("w7a", 24_692, 300, test="w7a.t"),
    "w7a.t": Published("w7a.t", 25_057, 300),
    "w8a": Published(
        "w8a", 49_749, 300, "6a9fa8fd5f524303240a5db07d4b3d4a51e8b7b4b20a914105d8e3e8c81640f2"
    ),
}


def is_named(source: str) -> bool:
    """Whether `source` means a named set. Users' own data comes first; their runs do not."""
    if source not in BUNDLED and source not in PUBLISHED:
        return False
    path = Path(source)
    if not path.is_dir():
        return not path.exists()
    return not any(path.iterdir()) or any([*path.glob("run.json"), *path.glob("*/run.json")])


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "fedroot")


def _at_hand(entry: Published) -> Path | None:
    folders = [os.environ.get("FEDROOT_DATA"), cache_folder()]
    paths = (Path(folder, entry.file).expanduser() for folder in folders if folder)
    return next((path for path in paths if path.is_file()), None)


def at_hand(name: str) -> bool:
    """Whether a published set can be read without a download."""
    return _at_hand(PUBLISHED[name]) is not None


def default_test(source: str) -> str | None:
    """The name of the set's test file, if that needs no download."""
    test = PUBLISHED[source].test if source in PUBLISHED and is_named(source) else None
    return test if test and _at_hand(PUBLISHED[test]) else None


def read_named(name: str) -> Sheet | Rows:
    """A named set, downloaded if it has to be."""
    if name in BUNDLED:
        from sklearn import datasets

        bunch = getattr(datasets, "load_" + name.replace("-", "_"))()
        source = Source(name, "row")
        sheet = to_table(source, bunch.data, {"target": bunch.target}, bunch.feature_names)
        sheet.target = "target"
        return sheet
    entry = PUBLISHED[name]
    path = _at_hand(entry)
    if path is None:
        from fedroot.data._formats.download import download

        path = cache_folder() / entry.file
        download(BASE_URL + entry.file, path, lambda part: _read_checked(entry, part))
    return _read_checked(entry, path)


def _read_checked(entry: Published, path: Path) -> Rows:
    remedy = f"Replace it with {BASE_URL}{entry.file}, or give its path to use it as it is."
    content = read_bytes(path)
    if entry.sha256 and hashlib.sha256(path.read_bytes()).hexdigest() != entry.sha256:
        raise InputError(f"{path} does not have the published SHA-256 checksum. {remedy}")
    rows = read_libsvm(Source(str(path)), open_text(content, "latin-1"))
    if (shape := (len(rows), rows.numbers.shape[1] - 1)) != (entry.rows, entry.features):
        raise InputError(
            f"{path} has {shape[0]:,} rows and {shape[1]:,} features, "
            f"not the published {entry.rows:,} and {entry.features:,}. {remedy}"
        )
    return rows
