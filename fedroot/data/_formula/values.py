"""The values of an expression on some rows: numbers, truth values or categories."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedroot._types import Array, Indexes
from fedroot.data._rows import Words
from fedroot.data._text import fold, with_answers


class Unfit(Exception):
    """A function got a value that it cannot take. The text goes on from the expression's name."""


def spell(value: str | float | bool) -> str:
    """A level's name. The number 3.0 is "3"."""
    if isinstance(value, str | bool):
        return str(value)
    return str(int(value)) if value.is_integer() and abs(value) < 2**53 else repr(value)


def as_number(level: str) -> float:
    try:
        return float(level) if "_" not in level else math.nan
    except ValueError:
        return math.nan


def sorted_levels(levels: Iterable[str]) -> list[str]:
    """Numbers by their value, and then words by the alphabet."""

    def rank(level: str) -> tuple[bool, float, str]:
        number = as_number(level)
        return (False, number, level) if math.isfinite(number) else (True, 0.0, fold(level))

    return sorted(levels, key=rank)


@dataclass(frozen=True)
class Numbers:
    """One number for each row, or several for a basis such as a spline's. NaN is missing."""

    values: Array
    logical: bool = False  # Whether they are truth values, as 0 and 1.

    def missing(self) -> Any:
        gaps = np.isnan(self.values)
        return gaps.any(axis=1) if gaps.ndim == 2 else gaps


@dataclass(frozen=True)
class Categories:
    """One level for each row. `order` lists the levels if they have one of their own."""

    words: Words
    order: tuple[str, ...] = ()

    def missing(self) -> Any:
        return self.words.codes < 0

    def positions(self, levels: Sequence[str]) -> Indexes:
        """Each row's place among these levels, or -1. Y and yes are the same level."""
        return self.words.look_up(with_answers({fold(level): i for i, level in enumerate(levels)}))


Value = Numbers | Categories


def logical(truth: Any, missing: Any) -> Numbers:
    return Numbers(np.where(missing, np.nan, truth), logical=True)


def numbers(value: Value) -> Array:
    if isinstance(value, Categories):
        raise Unfit("needs numbers, but gets categories")
    if value.values.ndim == 2:
        raise Unfit("needs one number per row, but gets a whole basis")
    return value.values


def truths(value: Value) -> Array:
    found = as_answers(value)
    if not np.isin(found[~value.missing()], (0, 1)).all():
        raise Unfit("needs a condition that is true or false, such as age >= 18")
    return found


def as_answers(value: Value) -> Array:
    """Numbers as they are, 1 for yes or TRUE, 0 for their opposites, and NaN for other words."""
    if isinstance(value, Numbers):
        return numbers(value)
    places = value.positions(["no", "yes"])
    return np.where(places < 0, numeric_levels(value), places)


def categories(value: Value) -> Categories:
    """Each different number becomes a level."""
    if isinstance(value, Categories):
        return value
    filled = ~value.missing()
    found, places = np.unique(numbers(value)[filled], return_inverse=True)
    codes = np.full(len(filled), -1)
    codes[filled] = places
    names = [spell(bool(number) if value.logical else number) for number in found.tolist()]
    return Categories(Words(codes, names), ("False", "True") if value.logical else ())


def either(first: Any, chosen: Categories, other: Categories) -> Categories:
    """The levels of `chosen` in the rows where `first` holds, and of `other` elsewhere."""
    shift = len(chosen.words.spellings)
    rest = np.where(other.words.codes < 0, -1, other.words.codes + shift)
    codes = np.where(first, chosen.words.codes, rest)
    return Categories(Words(codes, chosen.words.spellings + other.words.spellings))


def numeric_levels(value: Categories) -> Array:
    """Each row's level as a number, or NaN."""
    return np.array([*map(as_number, value.words.spellings), math.nan])[value.words.codes]


def same(left: Value, right: Value) -> Any:
    """Where two values are equal. The level "03" equals the number 3."""
    if isinstance(left, Categories) and isinstance(right, Categories):
        keys = list({fold(level): level for level in left.words.spellings}.values())
        return left.positions(keys) == right.positions(keys)
    if isinstance(left, Categories) and isinstance(right, Numbers) and right.logical:
        return same(left, categories(right))
    worded = isinstance(right, Categories) and np.isnan(numeric_levels(right)).all()
    if worded and not right.missing().all():
        raise Unfit("compares numbers with a word")
    sides = [numeric_levels(v) if isinstance(v, Categories) else numbers(v) for v in (left, right)]
    return sides[0] == sides[1]
