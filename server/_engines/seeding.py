"""Python's and NumPy's global random numbers, fixed for each client wherever it runs."""

# ruff: noqa: NPY002
import random
import zlib
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Self

import numpy as np

from fedroot._numerics import SavedGenerators
from fedroot._types import Operator

# An odd factor gives each of 2³² clients a different seed.
_SPREAD = 0x9E3779B1
# Between two clients nobody needs the generators' states, and saving them takes time.
_between_clients = ContextVar("between_clients", default=False)


class Seeds:
    """A block in which clients are seeded for some occasion, such as a round of a run.

    The caller's own random numbers go on afterwards as if nothing had been drawn.
    """

    def __init__(self, *occasion: object) -> None:
        self._start = zlib.crc32(repr(occasion).encode())
        self._saved: SavedGenerators | None = None

    def __enter__(self) -> Self:
        if not _between_clients.get():
            self._saved = SavedGenerators()
        self._token = _between_clients.set(False)
        return self

    def __exit__(self, *exception: object) -> None:
        _between_clients.reset(self._token)
        if self._saved is not None:
            self._saved.restore()

    def seed(self, client: int, more: object = None) -> None:
        """Seed both generators for a client. `more` is a further part of the occasion."""
        start = self._start if more is None else zlib.crc32(repr(more).encode(), self._start)
        number = (start + client * _SPREAD) % 2**32
        random.seed(number)
        np.random.seed(number)

    def turn_to(self, operators: Sequence[Operator], client: int) -> Operator:
        """Load the next client's operator, and seed the generators for its work."""
        _between_clients.set(True)
        operator = operators[client]
        _between_clients.set(False)
        self.seed(client)
        return operator
