"""Files that are whole or absent, whenever the process dies or the disk fills."""

import os
from collections.abc import Iterable
from pathlib import Path

from fedroot._errors import InputError


def cannot_write(path: Path, error: OSError) -> InputError:
    """The error for a failed write, such as on a full disk."""
    return InputError(
        f"Cannot write {path}: {error.strerror or error}. Free space or fix the folder's "
        "permissions; files written earlier are intact."
    )


def write_whole(path: Path, data: bytes | Iterable[bytes], private: bool = False) -> None:
    """Write beside `path`, flush to disk, and rename into place. `private`: for the owner only."""
    mode = 0o600 if private else 0o666
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.unlink(missing_ok=True)
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.writelines([data] if isinstance(data, bytes) else data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        if partial.exists():
            partial.unlink()
        raise cannot_write(path, error) from error
