"""Fetching one file: whole and checked, or not at all."""

import logging
import re
import sys
from collections.abc import Callable
from pathlib import Path

import pooch
from tqdm import tqdm

from fedroot._errors import InputError
from fedroot.data import _limits as limits

_TIMEOUT = 30
_BLOCK = 2**16


class _Progress(tqdm):
    """A progress bar that ends a download which grows past the limit for a file."""

    def __bool__(self) -> bool:
        return True  # pooch asks before it knows the total, when tqdm would raise an error.

    def update(self, n: float | None = 1) -> None:
        super().update(n)
        limits.check("bytes", int(self.n), "it")


def download(url: str, path: Path, check: Callable[[Path], object]) -> None:
    """Save `url` as `path` once `check`, which raises InputError, has accepted it."""

    def fetch(url: str, part: str, _: object) -> None:
        title = f"Downloading {path.name}"
        with _Progress(desc=title, unit="B", unit_scale=True, file=sys.stderr) as progress:
            pooch.HTTPDownloader(progress, _BLOCK, timeout=_TIMEOUT)(url, part, None)
        try:
            check(Path(part))
        except InputError as error:
            raise InputError(str(error).replace(part, "it")) from None

    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)  # It would ask the user to pin the checksum that `check` has.
    try:
        pooch.retrieve(url, None, path.name, path.parent, downloader=fetch)
    except (OSError, InputError) as error:
        raise InputError(
            f"Could not download {url} ({_reason(error)}).\n"
            f"Save that file as {path}, or set FEDROOT_DATA to a folder that holds {path.name}."
        ) from None
    finally:
        logger.setLevel(level)


def _reason(error: BaseException) -> str:
    """The first cause of a failure, which the HTTP libraries wrap several times."""
    while not isinstance(error, InputError) and (cause := error.__cause__ or error.__context__):
        error = cause
    text = getattr(error, "strerror", None) or str(error)
    if cut := re.match(r"IncompleteRead\((\d+) bytes", text):
        return f"the connection closed after {int(cut[1]):,} bytes"
    return text.split(". ")[0].split(" for url")[0].rstrip(".")
