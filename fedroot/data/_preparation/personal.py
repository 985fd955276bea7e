"""Finding columns whose words would pass for categories, but are names or free text."""

import re
from collections.abc import Mapping
from typing import Any

from fedroot.data._text import quote

_PEOPLE = "patient|person|subject|customer|client|employee|student|doctor|physician|surgeon|nurse"
_NAME_COLUMN = re.compile(
    rf"(?i)(?:(?:first|last|full|given|family|middle|maiden|user|pt|pat|{_PEOPLE})[\W_]?)?names?"
    rf"|(?:sur|fore|vor|nach|[fl])name|nom|nombre|initials|{_PEOPLE}"
)
_CONTACT_COLUMN = re.compile(r"(?i)(?:^|[\W_])(?:address|street|e-?mail|(?:tele)?phone|mrn|ssn)$")
_TEXT_COLUMN = re.compile(r"(?i)(?:^|[\W_])(?:notes?|comments?|remarks?|free[\W_]?text)$")
_EMAIL = re.compile(r"[^@\s]+@[^@\s]+\.\w+")
_PARTICLES = {"al", "bin", "da", "de", "del", "der", "di", "la", "le", "van", "von"}
NAMES, CONTACTS, FREE_TEXT = "people's names", "contact details", "free text"
IDENTIFIERS = "identifiers that repeat"


def personal_kind(name: str, uses: Mapping[str, int]) -> str:
    """What a column seems to hold, given each word's number of cells; empty for categories."""
    words = list(uses)[:200]
    if not words:
        return ""
    repeats = sum(uses.values()) / len(uses)

    def mostly(test: Any) -> bool:
        return sum(bool(test(word)) for word in words) >= 0.7 * len(words)

    varied = len(uses) >= 5 and repeats <= 20
    if _NAME_COLUMN.fullmatch(name) and (len(uses) >= 5 or mostly(_is_full_name)):
        return IDENTIFIERS if mostly(lambda word: re.search(r"\d", word)) else NAMES
    if mostly(_EMAIL.fullmatch) or (_CONTACT_COLUMN.search(name) and len(uses) >= 5):
        return CONTACTS
    if varied and mostly(_is_full_name):
        return NAMES
    sentences = mostly(lambda word: word.count(" ") >= 4)
    if (varied and sentences) or (_TEXT_COLUMN.search(name) and (varied or sentences)):
        return FREE_TEXT
    return IDENTIFIERS if len(uses) > 20 and repeats <= 10 else ""


def _is_full_name(text: str) -> bool:
    """As "Ada Lovelace", "LOVELACE, Ada" or "J. van der Waals"."""
    parts = [part for part in re.split(r"[ ,.]+", text) if part and part not in _PARTICLES]
    letters = all(part[0].isupper() and re.sub("['’-]", "", part).isalpha() for part in parts)
    return 2 <= len(parts) <= 4 and letters


def personal_columns(summary: Mapping[str, Any]) -> dict[str, str]:
    """A warning for each column of names or free text whose words a site's outline names."""
    part, target = summary["features"], summary["target"]
    texts = part.get("words", ())
    found = [(part["names"][w["column"]], w["personal"], w["spellings"]) for w in texts]
    found.append((target["name"], target["personal"], target["labels"]))
    return {
        name: f"Column {quote(name)} seems to hold {kind}, and the site names {len(words):,} "
        "of its values. Unless they may leave this site, withhold the column."
        for name, kind, words in found
        if kind and words
    }
