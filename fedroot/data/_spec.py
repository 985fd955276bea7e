"""The options that say which data to read and how to prepare it."""

import csv
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from fedroot._errors import InputError

SCALES = ("none", "standard", "unit-rows")
KINDS = ("number", "category", "percent")
DEFAULT_CLIENTS = 10
# The rules by which cells are read. A stored run or model keeps those that it was made with.
# 2 reads a bound such as "> 89" as a number, and takes Y and N for yes and no.
CONVENTIONS = 2


class Declaration(NamedTuple):
    """One --kind, --missing or --word. Without a column, it holds for all."""

    option: str
    column: str
    values: tuple[str, ...]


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
    kind: tuple[str, ...] = ()  # each COLUMN=KIND
    missing: tuple[str, ...] = ()  # each [COLUMN=]CODE,CODE,…
    word: tuple[str, ...] = ()  # each [COLUMN=]WORD,WORD,…
    conventions: int = CONVENTIONS
    formula: str | None = None
    where: str | None = None
    weights: str | None = None
    penalised: bool = False  # If so, a formula's columns are only scaled, and none is aliased.

    def __post_init__(self) -> None:
        for name in ("drop", "kind", "missing", "word"):  # JSON gives a list back
            object.__setattr__(self, name, tuple(getattr(self, name) or ()))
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
        self.declarations()
        self._check_formula()

    def _check_formula(self) -> None:
        if self.formula is None:
            if self.problem == "cox":
                raise InputError('--problem cox needs a --formula, as "Surv(time, event) ~ age".')
            if self.where is not None or self.weights is not None:
                option = "--weights" if self.where is None else "--where"
                raise InputError(f'{option} needs a --formula, such as "y ~ age + sex" or "y ~ .".')
        elif self.target:
            raise InputError("--formula names the target before its ~. Leave out --target.")
        elif self.scale == "unit-rows":
            raise InputError("--scale unit-rows would change a formula's model. Leave it out.")

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "DataSpec":
        """The options that `asdict` stored. The first release stored no conventions."""
        return cls(**{"conventions": 1, **fields})

    def declarations(self) -> list[Declaration]:
        """What the user declared of the columns."""
        options = ("kind", "missing", "word")
        return [_declaration(option, text) for option in options for text in getattr(self, option)]


def _declaration(option: str, text: str) -> Declaration:
    if option == "kind":
        column, _, kind = (part.strip() for part in text.rpartition("="))
        if not column or kind not in KINDS:
            raise InputError(
                f"--kind needs COLUMN=KIND, not {text!r}. The kinds are {', '.join(KINDS)}."
            )
        return Declaration(option, column, (kind,))
    column, _, listed = text.partition("=") if "=" in text else ("", "", text)
    cells = next(csv.reader([" ".join(listed.split())], skipinitialspace=True), [])
    if not cells or not all(cells):
        example = "glucose=-999" if option == "missing" else "region=NA"
        raise InputError(f"--{option} needs a value, as in {example}, not {text!r}.")
    return Declaration(option, column.strip(), tuple(cells))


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
