"""The largest inputs that are read. Each is checked before the memory for it is taken."""

from fedroot._errors import InputError

LIMITS = {
    "rows": 50_000_000,
    "features": 5_000_000,
    "columns": 200_000,
    "cells": 500_000_000,
    "categories": 10_000,
    "classes": 1_000,
    "weights": 50_000_000,
    "bytes": 4 * 2**30,
}
# Past this size, an archive may unpack to only so many times its own.
SMALL_ARCHIVE = 256 * 2**20
PACKING_RATIO = 250
# The square of a larger number, summed over the rows, is not a float64.
LARGEST_VALUE = 1e150


def check(kind: str, count: int, where: str, remedy: str = "Use a part of the data.") -> None:
    """Refuse more than the limit of `kind`."""
    if count > LIMITS[kind]:
        raise InputError(f"{where}: {count:,} {kind}, but the limit is {LIMITS[kind]:,}. {remedy}")


def check_unpacked(size: int, packed: int, where: str) -> None:
    """Refuse an archive that unpacks to too much."""
    check("bytes", size, f"{where}, unpacked")
    if size > max(SMALL_ARCHIVE, PACKING_RATIO * packed):
        raise InputError(
            f"{where} unpacks to over {PACKING_RATIO} times its size, which is the limit. "
            "If that is right, store it without compression."
        )
