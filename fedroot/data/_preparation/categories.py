"""Which of a column's words are categories: what a site says of them, and what is agreed."""

import difflib
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from fedroot._errors import InputError
from fedroot.data import _limits as limits
from fedroot.data._preparation.labels import few
from fedroot.data._preparation.personal import IDENTIFIERS, personal_kind
from fedroot.data._rows import Words
from fedroot.data._text import counted, fold, listing, quote, usual_spellings

# More different words than this, few of them repeated, are not categories.
MANY = 20
IDENTIFIER = re.compile(
    r"(?i:(?:^|[\W_])(?:id|uuid|mrn|ssn|identifier|e-?mail)$|^(?:index|row)$)|[a-z]I[dD]$"
)
_MONTH = r"(?:\d\d?|[^\W\d]{3,9}\.?)"
_DATE = re.compile(
    rf"(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ]{_MONTH}[-/. ]\d\d(?:\d\d)?"
    rf"|{_MONTH} \d\d?, \d{{4}})(?:[ T]\d\d?:.*)?"
)
_MEASURE = re.compile(r"[-+]?\d[\d.,]* ?((?:[^\W\d]|°)[^\d\s]{0,9}[23]?)")
_LEAVE_OUT = "Leave it out with --drop."
_REASONS = {
    "dates": "it holds dates. To use them, give a number such as days since a start",
    "units": "its numbers have a unit after them. To use it, take the unit out of the cells",
    "free": "its values hardly repeat, so it looks like an identifier or free text",
    "unnamed": "no site has enough rows of any one value to name it. So the answer differs from "
    "a pooled fit that has the column",
}


def _form(words: Iterable[str]) -> str:
    """The key in `_REASONS` that fits most of the words."""
    words = list(words)[:200]
    if 2 * sum(_DATE.fullmatch(word) is not None for word in words) > len(words):
        return "dates"
    units = [match[1].casefold() for word in words if (match := _MEASURE.fullmatch(word))]
    return "units" if units and 2 * max(map(units.count, units)) > len(words) else "free"


def _sift(name: str, uses: dict[str, int], total: int) -> list[str]:
    """The words that are categories, given how many of the `total` worded cells hold each."""
    if len(uses) > MANY and (
        2 * len(uses) > total or IDENTIFIER.search(name) or _form(uses) == "dates"
    ):
        return []
    repeated = [word for word, count in uses.items() if count > 1]
    return repeated if 2 * (len(uses) - len(repeated)) > total else list(uses)


def summarise_words(
    origin: str, name: str, words: Words, *, discreet: bool, fewest: int, masked: bool
) -> dict[str, Any]:
    """How many words a site's column has, the `spellings` that it names, and the `uses` it counts.

    A discreet site names only those that are categories by its own rows, and no site names
    a word that is in fewer than `fewest` of them. Under masking it counts those too.
    """
    counts = words.counts()
    uses = dict(usual_spellings(counts).values())
    total = sum(uses.values())
    named = (
        _sift(name, uses, total) if discreet or len(uses) > limits.LIMITS["categories"] else uses
    )
    limits.check("categories", len(named), f"{origin}, column {quote(name)}", _LEAVE_OUT)
    keys = {fold(word) for word in named if uses[word] >= fewest}
    if fewest > 1:  # A rare spelling of a common word is rare too.
        counts = list(uses.items())
    free = _form(uses) if len(uses) > MANY and not named else ""
    told = {fold(word) for word, count in uses.items() if masked or count >= fewest}
    return {
        "count": total,
        "free": free,
        "personal": personal_kind(name, uses),
        "spellings": sorted(word for word, _ in counts if fold(word) in keys),
        "uses": [] if free else [[word, count] for word, count in counts if fold(word) in told],
    }


@dataclass
class PooledWords:
    """One column's words at all sites."""

    count: int = 0
    free: float = 0  # of which at sites where they are not categories
    form: str = ""  # what they are there
    spellings: list[Any] = field(default_factory=list)
    sites: list[str] = field(default_factory=list)

    def choose(
        self, name: str, numbers: int, kind: str | None, notes: list[str], warnings: list[str]
    ) -> tuple[bool, list[str]]:
        """Whether the column's numbers (so many) are a feature, and which of its words are."""
        filled, column = numbers + self.count, quote(name)
        if kind in ("number", "percent") and not numbers:
            raise InputError(f"--kind says that column {column} holds numbers, but it has none.")
        if kind != "category" and (kind or not self.count or few(self.count, filled)):
            return True, []
        uses = dict(usual_spellings(self.spellings).values())
        named = sum(uses.values())
        categories = _sift(name, uses, named) if 2 * self.free <= self.count else []
        categories = list(uses) if kind else categories
        limits.check("categories", len(categories), f"Column {column}", _LEAVE_OUT)
        if not categories:
            if numbers < self.count:
                form = self.form or (_form(uses) if uses else "unnamed")
                warnings.append(f"Ignored column {column}: {_REASONS[form]}.")
            return numbers >= self.count, []
        numeric = numbers > 0 and not few(numbers, filled)
        if numeric:
            warnings.append(
                f"Column {column} mixes {counted(numbers, 'number')} with words "
                f"({listing(categories, 4)}). The numbers are one feature, and each word another. "
                "To choose otherwise, pass --kind."
            )
        elif len(categories) > MANY / 2 and _form(categories) == "units":
            warnings.append(
                f"Column {column} has numbers with a unit ({listing(categories, 2)}), which were "
                "taken as categories. For a quantity, take the unit out of the cells."
            )
        if named < self.count:
            notes.append(
                f"Column {column}: sites did not name the rare words of "
                f"{counted(self.count - named, 'cell')}. Those that no site named count as empty."
            )
        if not kind and (held := personal_kind(name, uses)) not in ("", IDENTIFIERS):
            warnings.append(
                f"Column {column} seems to hold {held}. Its values become categories, and are "
                f"stored with the model. {_LEAVE_OUT}"
            )
        _warn_of_slips(column, uses, warnings)
        return numeric, categories


def _warn_of_slips(column: str, uses: dict[str, int], warnings: list[str]) -> None:
    """Point out a word that occurs once and is much like a common one."""
    common = [word for word, count in uses.items() if count >= 10]
    for word in uses if len(uses) <= 50 else ():
        if uses[word] == 1 and (like := difflib.get_close_matches(word, common, 1, 0.8)):
            warnings.append(
                f"Column {column} has {quote(word)} once, as a category of its own. "
                f"If it means {quote(like[0])}, correct it."
            )
