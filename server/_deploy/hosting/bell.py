"""How a ServerApp tells the server's gate that there are new requests: through a named pipe.

Without it, the gate would have to ask the SuperLink again and again on each site's behalf.
"""

import asyncio
import os
from contextlib import suppress
from pathlib import Path

_PIPE = "bell"


def ring(home: Path) -> None:
    """Ring the bell of the server whose Flower files are in `home`, if anyone listens."""
    with suppress(OSError), open(os.open(home / _PIPE, os.O_WRONLY | os.O_NONBLOCK), "wb") as pipe:
        pipe.write(b".")


class Bell:
    """The listening end. On a file system without named pipes it never rings."""

    def __init__(self, home: Path) -> None:
        self.next_ring = asyncio.Event()
        with suppress(OSError):
            (home / _PIPE).unlink(missing_ok=True)
            os.mkfifo(home / _PIPE, 0o600)
            # Open for writing too, or the pipe would end whenever a ringer closes it.
            self._pipe = os.open(home / _PIPE, os.O_RDWR | os.O_NONBLOCK)
            asyncio.get_running_loop().add_reader(self._pipe, self._hear)

    def _hear(self) -> None:
        os.read(self._pipe, 4096)
        self.next_ring.set()
        self.next_ring = asyncio.Event()
