"""Python's and NumPy's global random numbers, fixed for each client wherever it runs."""

import random
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

# An odd factor gives each of 2³² clients a different seed.
_SPREAD = 0x9E3779B1


@contextmanager
def seeded(*occasion: object) -> Iterator[Callable[..., None]]:
    """Yield a function that seeds both generators for a client, on this occasion.

    Any further arguments of that function are part of the occasion.

    The caller's own random numbers go on afterwards as if nothing had been drawn.
    """
    start = zlib.crc32(repr(occasion).encode())

    def seed(client: int, *more: object) -> None:
        number = (zlib.crc32(repr(more).encode(), start) + client * _SPREAD) % 2**32
        random.seed(number)
        np.random.seed(number)  # noqa: NPY002

    python, numpy = random.getstate(), np.random.get_state(legacy=False)  # noqa: NPY002
    if numpy["bit_generator"] == "MT19937":
        numpy["state"]["key"] = numpy["state"]["key"].tolist()  # Ten times quicker to put back.
    try:
        yield seed
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002
