"""Fetching one file: whole and checked, or not at all."""

import http.client
import os
import tempfile
import urllib.request
from collections.abc import Callable
from pathlib import Path

from fedroot._errors import InputError
from fedroot.data import _limits as limits

_TIMEOUT = 30
_BLOCK = 2**16


def download(url: str, path: Path, check: Callable[[Path], object]) -> None:
    """Save `url` as `path` once `check`, which raises InputError, has accepted it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".download-") as folder:
            part = Path(folder, path.name)
            _fetch(url, part)
            try:
                check(part)
            except InputError as error:
                raise OSError(str(error).replace(str(part), "it").split(". ")[0]) from None
            os.replace(part, path)
    except (OSError, http.client.HTTPException) as error:
        reason = str(getattr(error, "reason", None) or error).rstrip(".")
        raise InputError(
            f"Could not download {url} ({reason}).\n"
            f"Save that file as {path}, or set FEDROOT_DATA to a folder that holds {path.name}."
        ) from None


def _fetch(url: str, path: Path) -> None:
    from rich.console import Console
    from rich.progress import BarColumn, DownloadColumn, Progress, TransferSpeedColumn

    columns = ("{task.description}", BarColumn(), DownloadColumn(), TransferSpeedColumn())
    with urllib.request.urlopen(url, timeout=_TIMEOUT) as response, path.open("wb") as file:
        length = response.headers.get("Content-Length", "")
        size = int(length) if length.isdecimal() else None
        with Progress(*columns, console=Console(stderr=True)) as progress:
            task = progress.add_task(f"Downloading {path.name}", total=size)
            while block := response.read(_BLOCK):
                file.write(block)
                limits.check("bytes", file.tell(), url)
                progress.advance(task, len(block))
        if size is not None and file.tell() < size:
            raise OSError(f"the connection closed after {file.tell():,} of {size:,} bytes")
        file.flush()
        os.fsync(file.fileno())
