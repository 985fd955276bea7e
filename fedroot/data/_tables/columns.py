"""Finding the columns that an option names."""

import difflib
import re
from collections.abc import Iterable

from fedroot._errors import InputError
from fedroot.data._text import fold, listing, quote, tidy


def find_columns(names: list[str], wanted: str) -> list[int]:
    """The columns called `wanted`, or else the one with that number, counted from 1."""
    found = [j for j, name in enumerate(names) if name == tidy(wanted)]
    found = found or [j for j, name in enumerate(names) if fold(name) == fold(wanted)]
    number = re.fullmatch(r"(?:column_?)?([0-9]{1,9})", fold(wanted))
    if not found and number and 1 <= int(number[1]) <= len(names):
        return [int(number[1]) - 1]
    return found


def names_to_drop(names: list[str], drop: Iterable[str]) -> list[str]:
    """The names in `--drop`, where "a,b" is two of them unless a column is called so."""
    lists = ([text] if find_columns(names, text) else text.split(",") for text in drop)
    return [name for listed in lists for name in listed]


def no_such_column(origin: str, names: list[str], wanted: str, option: str) -> InputError:
    """The error for an option that names no column, with the likeliest ones."""
    close = difflib.get_close_matches(wanted, names, n=1)
    advice = f"Did you mean {quote(close[0])}?" if close else f"It has {listing(names, 20)}."
    return InputError(f"{origin} has no column {quote(wanted)} for {option}. {advice}")
