"""A run's folder: run.json, history.csv and solution.npy."""

import csv
import errno
import io
import json
import math
import platform
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from fedroot import __version__
from fedroot._errors import InputError
from fedroot._store import cannot_write, check_format, write_whole
from fedroot._types import Array

# Format 2 added options, and runs from Python. Format 1 is read as it is.
FORMAT = 2
_PLOTS = ("residual-rounds", "residual-bytes", "residual-seconds", "objective", "score", "column-*")
REPORT_FILES = ("report.html", *(f"plots/{n}.{kind}" for n in _PLOTS for kind in ("png", "pdf")))
# Everything that a run writes, and so all that --overwrite may delete.
_FILES = (
    "run.json",
    "history.csv",
    "solution.npy",
    "preparation.json",
    "weights.csv",
    "coefficients.csv",
    "covariance.npy",
    *REPORT_FILES,
    "checkpoints/round-*.ckpt",
    "checkpoints/.round-*.partial",
)
_SUBFOLDERS = ("plots", "checkpoints")
_WHOLE_COLUMNS = ("round", "bytes_up", "bytes_down", "replies")


def versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("flwr", "numpy", "scipy")}
    return {"fedroot": __version__, "python": platform.python_version(), **packages}


def _plain(value: Any) -> Any:
    """The value in strict JSON, which has neither NaN nor infinity."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    if isinstance(value, (np.generic, np.ndarray)):
        return _plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(value: Any) -> str:
    return json.dumps(_plain(value), indent=2, ensure_ascii=False, default=repr) + "\n"


def write_json(path: Path, value: Any) -> None:
    # A file name that is not valid text still round-trips, as a JSON escape.
    write_whole(path, json_text(value).encode(errors="backslashreplace"))


def _line(values: Any) -> str:
    return ",".join("" if value != value else str(value) for value in values) + "\n"


def _header(columns: Iterable[str]) -> str:
    """An apostrophe keeps a spreadsheet from taking a user's name for a formula."""
    text = io.StringIO()
    names = ("'" * name.lstrip().startswith(tuple("=+-@'")) + name for name in columns)
    csv.writer(text, lineterminator="\n").writerow(names)
    return text.getvalue()


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def _present(self, patterns: Sequence[str] | None) -> list[Path]:
        return [path for pattern in patterns or _FILES for path in self.path.glob(pattern)]

    def check_free(self, overwrite: bool, only: Sequence[str] | None = None) -> None:
        """Refuse a path that cannot be a folder, or a folder that holds a run, or `only` these."""
        for path in (*(self.path / name for name in _SUBFOLDERS), self.path, *self.path.parents):
            try:
                in_the_way = path.exists() and not path.is_dir()
            except OSError as error:  # Such as inside another user's folder.
                raise InputError(
                    f"Cannot use {self.path}: {error.strerror}. Choose another folder."
                ) from error
            if in_the_way:
                raise InputError(f"{path} is a file, not a folder. Choose another folder.")
        if folders := [path for path in self._present(only) if path.is_dir()]:
            raise InputError(f"{folders[0]} is a folder, not a file. Choose another folder.")
        taken = [str(path.relative_to(self.path)) for path in self._present(only)]
        if taken and not overwrite:
            raise InputError(
                f"{self.path} already holds {'a run' if 'run.json' in taken else taken[0]}. "
                "Choose another --out, or pass --overwrite to replace it."
            )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Create the folder, and keep other processes from running in it."""
        lock = FileLock(self.path / ".lock", timeout=0)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout as error:
            raise InputError(f"Another process is running in {self.path}.") from error
        except NotImplementedError:
            pass  # Some network file systems have no locks.
        except OSError as error:
            if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP):
                raise cannot_write(self.path, error) from error
        try:
            yield
        finally:
            with suppress(OSError):
                (self.path / ".lock").unlink()
            lock.release()

    def clear(self, only: Sequence[str] | None = None) -> None:
        """Delete an earlier run's files, or `only` these, and no others."""
        for path in self._present(only):
            try:
                path.unlink()
            except OSError as error:
                raise cannot_write(path, error) from error
        for name in _SUBFOLDERS:
            with suppress(OSError):  # It is absent, or holds files of the user's.
                (self.path / name).rmdir()

    def write_record(self, record: dict[str, Any]) -> None:
        write_json(self.path / "run.json", {"format": FORMAT} | record | {"format": FORMAT})

    def read_record(self) -> dict[str, Any]:
        path = self.path / "run.json"
        try:
            record = json.loads(path.read_bytes())
            check_format(path, record["format"], FORMAT)
        except InputError:
            raise
        except OSError as error:
            raise InputError(
                f"{self.path} holds no run ({path.name}: {error.strerror})."
            ) from error
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged, or is not a fedroot run's.") from error
        return record

    def damaged(self) -> InputError:
        """The error for a run.json that lacks a part."""
        return InputError(f"{self.path / 'run.json'} is damaged. Restore it, or start a new run.")

    def write_history(self, rows: Sequence[dict[str, Any]]) -> None:
        text = _header(rows[0]) + "".join(_line(row.values()) for row in rows)
        write_whole(self.path / "history.csv", text.encode())

    def append_history(self, row: dict[str, Any]) -> None:
        path = self.path / "history.csv"
        try:
            with path.open("ab") as file:
                file.write(_line(row.values()).encode())
        except OSError as error:
            raise cannot_write(path, error) from error

    def read_history(self) -> list[dict[str, Any]]:
        """The rows, with NaN for empty cells. A last line that was cut short is left out."""
        path = self.path / "history.csv"
        lines = path.read_text("utf-8").split("\n")[:-1] if path.exists() else []
        return [
            {
                k.removeprefix("'"): int(v) if k in _WHOLE_COLUMNS else float(v or "nan")
                for k, v in row.items()
            }
            for row in csv.DictReader(lines)
        ]

    def write_solution(self, solution: Array) -> None:
        file = io.BytesIO()
        np.save(file, solution, allow_pickle=False)
        write_whole(self.path / "solution.npy", file.getvalue())
