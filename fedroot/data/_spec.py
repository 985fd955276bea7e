"""The options that say which data to read and how to prepare it."""

import math
from dataclasses import dataclass

from fedroot._errors import InputError

SCALES = ("none", "standard", "unit-rows")
DEFAULT_CLIENTS = 10


@dataclass(frozen=True)
class DataSpec:
    """The data options of a run. `None` leaves the choice to the data."""

    source: str
    problem: str | None = None
    target: str | None = None
    site_column: str | None = None
    drop: tuple[str, ...] = ()
    clients: int | None = None
    partition: str | None = None
    scale: str | None = None
    test: str | None = None
    test_fraction: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "drop", tuple(self.drop))  # JSON gives a list back
        if self.scale is not None and self.scale not in SCALES:
            raise InputError(f"Unknown --scale {self.scale!r}. Choose from {', '.join(SCALES)}.")
        if self.clients is not None and self.clients < 1:
            raise InputError(f"--clients must be at least 1, not {self.clients}.")
        if self.seed < 0:
            raise InputError(f"--seed must be 0 or more, not {self.seed}.")
        if self.test_fraction is not None and not 0 <= self.test_fraction < 1:
            raise InputError(
                f"--test-fraction must be at least 0 and below 1, not {self.test_fraction}."
            )
        if self.test and self.test_fraction:
            raise InputError("Give --test or --test-fraction, not both.")
        parse_partition(self.partition)


def parse_partition(text: str | None) -> tuple[str, float]:
    """The partition's kind, and its number (0 for a kind that has none)."""
    if text in (None, "iid", "even", "label"):
        return "label" if text == "label" else "iid", 0.0
    kind, _, number = ("unequal:1" if text == "unequal" else str(text)).partition(":")
    if kind not in ("dirichlet", "unequal"):
        raise InputError(
            f"Unknown --partition {text!r}. Choose iid, label, dirichlet:ALPHA or unequal:SIGMA."
        )
    try:
        alpha = float(number)
    except ValueError:
        alpha = math.nan
    if not 0 < alpha < math.inf:
        raise InputError(f"--partition {text!r} needs a positive number, as in {kind}:0.5.")
    return kind, alpha
