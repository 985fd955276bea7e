"""Comparing users' words, and quoting them in messages."""

import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

# Terminal colours, control characters other than white space, and marks of no width.
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f-\x9f\u200b\u200e\u200f\ufeff]")
_SPACE = re.compile(r"(?<!\d) | (?!\d)")  # "ward 1 2" is not "ward 12"
_ANSWERS = (("no", "false", "n", "f"), ("yes", "true", "y", "t"))


def tidy(text: str) -> str:
    """The text as a reader sees it: single spaces, composed accents, nothing invisible."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


@lru_cache(maxsize=4096)  # Every site has much the same words.
def fold(text: str) -> str:
    """A key shared by spellings that differ in case, spacing, width or a closing full stop."""
    key = _SPACE.sub("", unicodedata.normalize("NFKC", tidy(text)).casefold())
    return key.removesuffix(".") or key


def name_keys(names: Sequence[str]) -> list[str]:
    """A key for each column name. Case counts only where it alone tells two columns apart."""
    keys = [fold(name) for name in names]
    uses = Counter(keys)
    return [key if uses[key] == 1 else name for key, name in zip(keys, names, strict=True)]


def usual_spellings(counts: Iterable[tuple[str, int]]) -> dict[str, tuple[str, int]]:
    """For each word's key, in key order: its commonest spelling, and its count in any spelling."""
    groups: dict[str, Counter[str]] = {}
    for spelling, count in counts:
        groups.setdefault(fold(spelling), Counter())[spelling] += count
    return {
        key: (max(sorted(group), key=group.__getitem__), group.total())
        for key, group in sorted(groups.items())
    }


def merged_spellings(column: str, counts: Iterable[tuple[str, int]]) -> list[str]:
    """A note on the spellings that were taken for another, if there are any."""
    counts = list(counts)
    usual = usual_spellings(counts)
    odd = {word: same for word, _ in counts if (same := usual[fold(word)][0]) != word}
    pairs = ", ".join(f"{quote(word)} as {quote(odd[word])}" for word in sorted(odd)[:3])
    rest = f" and {len(odd) - 3:,} more such" if len(odd) > 3 else ""
    return [f"In column {quote(column)}, read {pairs}{rest}."] if odd else []


def answers(keys: Collection[str]) -> list[tuple[str, ...]]:
    """The keys that mean no and those that mean yes, if a column with these keys holds answers.

    It may have two other words, such as "unknown". Beside those, T and F are mere letters.
    """
    if all(key in _ANSWERS[0] + _ANSWERS[1] for key in keys):
        return list(_ANSWERS)
    forms: list[tuple[str, ...]] = [spellings[:-1] for spellings in _ANSWERS]
    both = all(any(key in keys for key in spellings) for spellings in forms)
    return forms if both and len(set(keys).difference(*forms)) <= 2 else []


def merge_answers(
    column: str, counts: Iterable[Sequence[Any]], notes: list[str]
) -> list[tuple[str, int]]:
    """The words and their counts, with one word for Y, yes and TRUE, and one for their opposite."""
    pairs = [(word, count) for word, count in counts]
    usual, same = usual_spellings(pairs), {}
    for forms in answers(usual):
        found = [key for key in forms if key in usual]
        for key in found[1:]:
            same[key] = usual[found[0]][0]
    if same:
        merged = ", ".join(f"{quote(usual[key][0])} as {quote(same[key])}" for key in same)
        notes.append(f"In column {quote(column)}, read {merged}.")
    return [(same.get(fold(word), word), count) for word, count in pairs]


def with_answers(positions: Mapping[Any, int]) -> dict[Any, int]:
    """Positions by key, and also by the other ways to write a yes or a no that is among them."""
    others = {
        other: positions[key]
        for forms in answers(positions)
        for key in forms
        if key in positions
        for other in forms
    }
    return others | dict(positions)


def quote(value: object) -> str:
    """A value for a message: text is quoted, escaped and cut short."""
    if not isinstance(value, str):
        return str(value)
    return repr(value if len(value) <= 40 else value[:39] + "…")


def as_option(flag: str, column: str, value: object) -> str:
    """An option for a column, as it can be pasted into a shell."""
    return f"{flag} {shlex.quote(f'{column}={value}')}"


def listing(values: Iterable[object], most: int = 8) -> str:
    """The first few values, and how many more there are."""
    items = list(values)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(quote(item) for item in items[:most]) + rest


def counted(count: int, noun: str) -> str:
    """As in "1 row" and "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
