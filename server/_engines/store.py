"""The clients' states, in memory up to a budget and on disk beyond it."""

import pickle
import sqlite3
import zlib
from typing import NamedTuple

import numpy as np

from fedroot._errors import FedrootError
from fedroot._store import unpack
from fedroot.clients import Ledger

_OVERHEAD = 400  # Bytes of Python objects around a state.
_PIECE = 2**28  # SQLite takes no row of more than a gigabyte.
_SAMPLE = 2048


class State(NamedTuple):
    """All that a client remembers: its ledger, or under a Flower app its pickled records."""

    ledger: Ledger
    records: bytes = b""

    @property
    def size(self) -> int:
        ledger = self.ledger
        return _OVERHEAD + sum(
            map(len, (ledger.committed, ledger.pending, ledger.reply, self.records))
        )

    @property
    def checksum(self) -> int:
        """Of the ledger's newest state. A large array is judged by an even sample."""
        checksum = 0
        for value in unpack(self.ledger.pending).values() if self.ledger.pending else ():
            if isinstance(value, np.ndarray):
                sample = value.ravel()[:: value.size // _SAMPLE | 1]
                checksum = zlib.crc32(sample.tobytes(), checksum)
        return checksum


BLANK = State(Ledger())


class Store:
    """A state for each client, blank at first. The file is temporary, and has no name."""

    def __init__(self, budget: float) -> None:
        self._room = budget
        self._held: dict[int, State] = {}
        self._disk: sqlite3.Connection | None = None

    def __getitem__(self, client: int) -> State:
        if client in self._held:
            return self._held[client]
        if self._disk is None:
            return BLANK
        rows = self._sql("SELECT data FROM states WHERE client = ? ORDER BY start", client)
        return pickle.loads(b"".join(data for (data,) in rows)) if rows else BLANK

    def __setitem__(self, client: int, state: State) -> None:
        self._forget(client)
        if state is BLANK:
            return
        if (size := state.size) <= self._room:
            self._held[client], self._room = state, self._room - size
            return
        data = memoryview(pickle.dumps(state, pickle.HIGHEST_PROTOCOL))
        for start in range(0, len(data), _PIECE):
            piece = data[start : start + _PIECE]
            self._sql("INSERT INTO states VALUES (?, ?, ?)", client, start, piece)

    def in_memory(self, client: int) -> bool:
        return client in self._held or self._disk is None

    def pop(self, client: int) -> State:
        state = self[client]
        self._forget(client)
        return state

    def close(self) -> None:
        """Drop every state."""
        self._room += sum(state.size for state in self._held.values())
        self._held.clear()
        if self._disk is not None:
            self._disk.close()
            self._disk = None

    def _forget(self, client: int) -> None:
        if client in self._held:
            self._room += self._held.pop(client).size
        elif self._disk is not None:
            self._sql("DELETE FROM states WHERE client = ?", client)

    def _sql(self, statement: str, *values: object) -> list[tuple[bytes]]:
        try:
            if self._disk is None:
                self._disk = sqlite3.connect("", check_same_thread=False)
                self._disk.executescript(
                    "PRAGMA page_size = 16384; PRAGMA journal_mode = OFF;"
                    "CREATE TABLE states (client, start, data, PRIMARY KEY (client, start));"
                )
            return self._disk.execute(statement, values).fetchall()
        except sqlite3.OperationalError as error:
            raise FedrootError(
                f"The clients' states fit neither in memory nor in the temporary folder ({error}). "
                "Point TMPDIR to a disk with more room."
            ) from error
