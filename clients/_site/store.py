"""What a site keeps on disk for a run, so that it can go on after its worker has ended."""

import re
from pathlib import Path

from fedroot._errors import InputError
from fedroot._store import cannot_write, check_format, read_checked, write_checked
from fedroot._types import Payload

FORMAT = 1
# Prepared rows can be made again from the data file, so only the latest runs keep theirs.
CACHED_RUNS = 3


def make_folder(path: Path) -> None:
    """Make sure that a folder exists. A new one is for its owner only."""
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from error


class Store:
    """The files of one run under a site's folder, readable by their owner only."""

    def __init__(self, site: Path, run: str) -> None:
        if not re.fullmatch(r"[0-9a-f]{8,64}", run):
            raise InputError(f"{run!r} is not the id of a run.")
        self.folder = site / "runs" / run

    def read(self, name: str) -> Payload | None:
        """What was written under this name, or None if it is missing or damaged."""
        try:
            stored = read_checked(self._path(name))
        except FileNotFoundError:
            return None
        if stored is None:
            return None
        check_format(f"Its {name}", stored["format"], FORMAT)
        return stored["content"]

    def write(self, name: str, content: Payload) -> None:
        """Replace what is under this name, all at once."""
        make_folder(self.folder)
        write_checked(self._path(name), {"format": FORMAT, "content": content}, private=True)

    def drop_old_rows(self) -> None:
        """Delete the prepared rows of all but the latest runs."""
        copies = sorted(self.folder.parent.glob("*/rows.bin"), key=lambda p: p.stat().st_mtime)
        for path in copies[:-CACHED_RUNS]:
            path.unlink()

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}.bin"
