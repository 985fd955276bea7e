"""What a site keeps on disk for a run, since every message is served by a new process."""

import hashlib
import re
from pathlib import Path

from fedroot._errors import InputError
from fedroot._files import cannot_write, write_whole
from fedroot._packing import pack, unpack
from fedroot._types import Payload

FORMAT = 1
# Prepared rows can be made again from the data file, so only the latest runs keep theirs.
CACHED_RUNS = 3
_DIGEST_BYTES = hashlib.sha256().digest_size


class Store:
    """The files of one run under a site's folder, readable by their owner only."""

    def __init__(self, site: Path, run: str) -> None:
        if not re.fullmatch(r"[0-9a-f]{8,64}", run):
            raise InputError(f"{run!r} is not the id of a run.")
        self.folder = site / "runs" / run

    def read(self, name: str) -> Payload | None:
        """What was written under this name, or None if it is missing or damaged."""
        try:
            data = (self.folder / f"{name}.bin").read_bytes()
        except FileNotFoundError:
            return None
        body = data[_DIGEST_BYTES:]
        if hashlib.sha256(body).digest() != data[:_DIGEST_BYTES]:
            return None
        stored = unpack(body, writable=True)
        if stored["format"] > FORMAT:
            raise InputError(f"Its {name} has format {stored['format']}. Upgrade fedroot there.")
        return stored["content"]

    def write(self, name: str, content: Payload) -> None:
        """Replace what is under this name, all at once."""
        try:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise cannot_write(self.folder, error) from error
        body = pack({"format": FORMAT, "content": content})
        write_whole(self.folder / f"{name}.bin", hashlib.sha256(body).digest() + body, private=True)

    def drop_old_rows(self) -> None:
        """Delete the prepared rows of all but the latest runs."""
        copies = sorted(self.folder.parent.glob("*/rows.bin"), key=lambda p: p.stat().st_mtime)
        for path in copies[:-CACHED_RUNS]:
            path.unlink()
