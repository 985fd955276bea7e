"""The questions by which sites agree, and how a site answers each from its summary.

A site first gives its `outline`, which has only words. The union of the outlines fixes the shape
of every later reply, so each number is added over the sites, and may be masked on its way.
"""

import json
from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Any, Protocol, TypeVar

import numpy as np

from fedroot._types import Array
from fedroot.data._preparation.disagreement import disagreements, figures
from fedroot.data._preparation.index_base import USE_SIZE, use_sums
from fedroot.data._preparation.labels import label_key
from fedroot.data._preparation.preparation import Preparation
from fedroot.data._preparation.summary import Summary, outline
from fedroot.data._text import fold, name_keys
from fedroot.messages import Query, Reply

_Reply = TypeVar("_Reply", bound=Reply)


class CellCounts(Reply):
    rows: int
    numbers: Array  # For each column, the cells that hold a number,
    numeric: Array  # whether those are three or more,
    logs: Array  # their `log_sums`,
    worded: Array  # the cells that hold a word,
    free: Array  # and those again if the site does not take them for categories.
    spellings: Array
    labels: Array
    target_numbers: int
    target_words: int
    target_logs: Array
    index_use: Array


class CountCells(Query[CellCounts]):
    """How often each word occurs that some site has named, and how full each column is."""

    # JSON: the `keys` of a table's columns, the `spellings` as pairs of a column and a word, the
    # `labels`, the `width` of `numbers`, and for sparse rows the `end` of their indexes.
    vocabulary: str

    @cached_property
    def _asked(self) -> dict[str, Any]:
        return json.loads(self.vocabulary)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {key: j for j, key in enumerate(self._asked["keys"])}

    @cached_property
    def _spellings(self) -> dict[tuple[int, str], int]:
        """A word's place by its spelling, or else by its key, as it may be spelled otherwise."""
        asked = list(enumerate(self._asked["spellings"]))
        return {(j, fold(w)): k for k, (j, w) in asked} | {(j, w): k for k, (j, w) in asked}

    @cached_property
    def _labels(self) -> dict[Any, int]:
        asked = list(enumerate(self._asked["labels"]))
        return {label_key(label): k for k, label in asked} | {label: k for k, label in asked}

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        asked = self._asked
        columns = dict.fromkeys(("numeric", "worded", "free"), (len(asked["keys"]),))
        return columns | {
            "numbers": (asked["width"],),
            "logs": (3, len(asked["keys"])),
            "spellings": (len(asked["spellings"]),),
            "labels": (len(asked["labels"]),),
            "target_logs": (3,),
            "index_use": (USE_SIZE,),
        }

    def answer(self, summary: Summary) -> CellCounts:
        part, target = summary["features"], summary["target"]
        own = {name: np.zeros(shape) for name, shape in self.shapes(0).items()}
        places = _places(part, self._places)
        own["numbers"][places] = part.get("counts", ())
        if part["kind"] == "table":
            own["logs"][:, places] = part["logs"]
            own["numeric"][:] = own["numbers"] >= 3
        elif part["first"] == 0 or summary["masked"]:
            own["index_use"][:] = use_sums(part["use"], self._asked["end"])
        for words in part.get("words", ()):
            j = places[words["column"]]
            own["worded"][j] = words["count"]
            # A sum over only some of the sites could be one site's own number.
            own["free"][j] = words["count"] * bool(words["free"] and not summary["masked"])
            for word, count in words["uses"]:
                k = self._spellings.get((j, word), self._spellings.get((j, fold(word))))
                if k is not None:
                    own["spellings"][k] += count
        for label, count in target["uses"]:
            if (k := self._labels.get(label, self._labels.get(label_key(label)))) is not None:
                own["labels"][k] += count
        own["target_logs"][:] = target["logs"]
        return CellCounts(
            rows=summary["rows"],
            target_numbers=target["numbers"],
            target_words=target["words"],
            **own,
        )


class Deviations(Reply):
    """Sums over each column's numbers x, with d = (x - centre) / unit."""

    first: Array  # Σ d, or with `squared` the part of Σ d² that is between sites.
    second: Array  # At least Σ |d|, or with `squared` the rest of Σ d².


class SumDeviations(Query[Deviations]):
    """One pass towards the pooled means and spreads. Units are powers of two, which lose no bit."""

    keys: str  # JSON, as in `CountCells`
    centres: Array
    units: Array
    squared: bool

    @cached_property
    def _places(self) -> dict[str, int]:
        return {key: j for j, key in enumerate(json.loads(self.keys))}

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(("first", "second"), self.centres.shape)

    def answer(self, summary: Summary) -> Deviations:
        part = summary["features"]
        places = _places(part, self._places)
        n, means, squares = (np.array(part[key]) for key in ("counts", "means", "squares"))
        units = self.units[places]
        offsets = np.where(n > 0, means - self.centres[places], 0) / units
        first, second = np.zeros((2, len(self.centres)))
        if not self.squared:
            first[places] = n * offsets
            second[places] = n * np.abs(offsets) + np.sqrt(n) * np.sqrt(squares) / units
        elif summary["masked"]:  # Apart, they would tell how far the sites' means differ.
            second[places] = n * offsets**2 + squares / units / units
        else:
            first[places], second[places] = n * offsets**2, squares / units / units
        return Deviations(first=first, second=second)


class Figures(Reply):
    """See `figures`."""

    magnitudes: Array
    within: Array
    percents: Array
    codings: Array
    categories: Array


class _AboutPreparation:
    preparation: str  # JSON

    @cached_property
    def _agreed(self) -> Preparation:
        return Preparation.from_json(json.loads(self.preparation))


class SumFigures(_AboutPreparation, Query[Figures]):
    """The pooled figures with which each site will compare itself."""

    preparation: str

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        columns = getattr(self._agreed.layout, "columns", [])
        numeric, words = len(self._agreed.magnitudes), sum(len(c.categories) for c in columns)
        return {
            "magnitudes": (2, 3, numeric),
            "within": (2, 2, numeric),
            "percents": (3, numeric),
            "codings": (3, numeric),
            "categories": (3, words),
        }

    def answer(self, summary: Summary) -> Figures:
        return Figures(**figures(summary, self._agreed))


class Words(Reply):
    """A reply that holds no number, and is therefore read site by site."""

    words: str  # JSON


class Outline(Query[Words]):
    """The site's columns, their kinds, and the categories and classes that it may name."""

    def answer(self, summary: Summary) -> Words:
        return Words(words=json.dumps(outline(summary)))


class CompareFigures(_AboutPreparation, Query[Words]):
    """The site's own warnings that it writes its data in another way than the others."""

    preparation: str
    pooled: dict[str, Array]

    def answer(self, summary: Summary) -> Words:
        return Words(words=json.dumps(disagreements(summary, self.pooled, self._agreed)))


QUESTIONS = (Outline, CountCells, SumDeviations, SumFigures, CompareFigures)


class Panel(Protocol):
    """The sites, as the agreement asks them."""

    def each(self, question: Query[Words]) -> dict[str, Any]:
        """What each site says, by its name."""

    def total(self, question: Query[_Reply]) -> _Reply:
        """The sum of the sites' replies."""


class LocalPanel:
    """Sites whose summaries are at hand, as in a simulation."""

    def __init__(self, summaries: Mapping[str, Any]) -> None:
        self._summaries = dict(sorted(summaries.items()))

    def each(self, question: Any) -> dict[str, Any]:
        return {name: json.loads(question.answer(s).words) for name, s in self._summaries.items()}

    def total(self, question: Any) -> Any:
        sums: dict[str, Any] = {}
        for summary in self._summaries.values():
            for name, value in vars(question.answer(summary)).items():
                if isinstance(value, dict):
                    sums[name] = {k: sums.get(name, {}).get(k, 0) + v for k, v in value.items()}
                else:
                    sums[name] = sums.get(name, 0) + value
        return question._reply(**sums)


def _places(part: Summary, by_key: Mapping[str, int]) -> Any:
    """Where the site's columns, or the sparse features that it uses, are among everyone's."""
    if part["kind"] != "table":
        return np.array(part.get("indexes", ()), dtype=int)
    return np.array([by_key[key] for key in header_keys(tuple(part["names"]))], dtype=int)


header_keys = lru_cache(maxsize=16)(name_keys)  # Sites mostly share one header.
