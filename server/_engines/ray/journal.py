"""What the driver keeps, mostly on disk, so that the states on a lost worker can be made again.

It has a backup of every state, and the work that was done since. Work is deterministic, so doing
it again from the backup gives the same states.
"""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fedroot.server._engines.memory import state_budget
from fedroot.server._engines.store import Store

_BACKUP_BYTES = 64e6  # Of the backup in memory. The rest is on disk.
_MOST_BYTES = 128e6  # Of work since the backup.
_ENTRY_BYTES = 400
# A backup is due after this many seconds, unless backups would take over 1/20 of the time.
_LEAST_SECONDS, _WORK_PER_BACKUP = 60.0, 20
_SECONDS_PER_STATE = 1e-4  # To back up a small one.


class Entry(NamedTuple):
    """Some work and its items, both pickled."""

    work: bytes
    items: list[bytes]


class Journal:
    def __init__(self, clients: int) -> None:
        self.backup = Store(min(_BACKUP_BYTES, state_budget()))
        self.changed = np.zeros(clients, dtype=bool)  # Since the backup.
        self.checksums = np.zeros(clients, dtype=np.uint32)  # Of the changed states.
        self.restart(0.0)

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._entries)

    def record(self, work: bytes, items: bytes, clients: list[int], sums: Sequence[int]) -> None:
        """Note a part of some work that is done."""
        if not self._entries or self._entries[-1].work is not work:
            self._entries.append(Entry(work, []))
            self._bytes += len(work) + _ENTRY_BYTES
        self._entries[-1].items.append(items)
        self._bytes += len(items)
        self.changed[clients], self.checksums[clients] = True, sums

    @property
    def backup_due(self) -> bool:
        if self._bytes > _MOST_BYTES:
            return True
        if (seconds := time.monotonic() - self._started) < _LEAST_SECONDS:
            return False
        expected = max(self._last_seconds, _SECONDS_PER_STATE * np.count_nonzero(self.changed))
        return bool(seconds > _WORK_PER_BACKUP * expected)

    def restart(self, seconds: float) -> None:
        """Forget the work so far, now that a backup which took so long has every state."""
        self._entries: list[Entry] = []
        self._bytes, self._started, self._last_seconds = 0, time.monotonic(), seconds
