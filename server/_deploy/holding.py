"""Show other processes that a folder is in use. The system lets go when a process ends.

Several processes hold one folder at once, which the exclusive locks of filelock do not allow.
"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def held(folder: Path, alone: bool = False) -> Iterator[None]:
    """Hold the folder with any others who do, or `alone`, which fails if there are others."""
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if alone else fcntl.LOCK_SH)
        yield
    finally:
        os.close(descriptor)


def is_held(folder: Path) -> bool:
    """Whether some process holds the folder just now."""
    try:
        with held(folder, alone=True):
            return False
    except FileNotFoundError:
        return False
    except BlockingIOError:
        return True
