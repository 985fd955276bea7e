"""Rows on their way from a file to a model: a `Sheet`, then `Rows`, then a `Shard`."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fedroot._types import Array, Indexes, Matrix
from fedroot.data._spec import CONVENTIONS
from fedroot.data._text import fold, quote, usual_spellings


@dataclass
class Source:
    """Where rows came from, and what reading them had to say. The remarks quote no cell."""

    origin: str
    unit: str = "line"
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def place(self, line: int, column: str | None = None) -> str:
        """As in "heart.csv, line 7, column 'age'"."""
        where = f"{self.origin}, {self.unit} {line}"
        return where if column is None else f"{where}, column {quote(column)}"


@dataclass
class Labelled:
    """A column's codes, and the labels that its file has for some or all of them."""

    codes: Any
    labels: dict[Any, str]
    doubt: str = ""  # a warning for the case that the codes are used as they are

    def words(self) -> Any:
        """Each cell's label, or else its code as text."""
        words = [
            self.labels.get(code, code) if code == code else "" for code in self.codes.tolist()
        ]
        return np.array(words, dtype=np.dtypes.StringDType())


@dataclass
class Sheet:
    """A file's columns, each an array of text or of numbers, before they have roles."""

    source: Source
    names: list[str]
    columns: list[Any]
    lines: Indexes
    named: bool = True  # False if the file has no header, and `names` only number the columns
    delimiter: str = ""
    # The column of labels in a format that sets one apart; empty if this file lacks it.
    target: str | None = None
    blank: list[int] = field(default_factory=list)  # the lines of empty rows inside the table
    labelled: dict[int, Labelled] = field(default_factory=dict)  # the columns with value labels
    # What `declare` found: each column's kind, and the keys of its words that look like no value.
    kinds: dict[int, str] = field(default_factory=dict)
    words: dict[int, set[str]] = field(default_factory=dict)
    conventions: int = CONVENTIONS


def numbered(count: int) -> list[str]:
    """Names for columns that have none."""
    return [f"column{j + 1}" for j in range(count)]


@dataclass(frozen=True)
class Words:
    """A column's text: each row's position in `spellings`, or -1 if the cell holds no word."""

    codes: Indexes
    spellings: list[str]

    def take(self, rows: Indexes) -> "Words":
        """Those rows, with only the spellings that they use."""
        used, codes = np.unique(np.append(self.codes[rows], -1), return_inverse=True)
        return Words(codes[:-1] - 1, [self.spellings[code] for code in used[1:]])

    def counts(self) -> list[tuple[str, int]]:
        counts = np.bincount(self.codes[self.codes >= 0], minlength=len(self.spellings))
        return list(zip(self.spellings, counts.tolist(), strict=True))

    def look_up(self, positions: dict[Any, int]) -> Indexes:
        """Each row's position by its word's key; -1 for no word or an unknown one."""
        return np.array([positions.get(fold(s), -1) for s in self.spellings] + [-1])[self.codes]

    def groups(self) -> dict[str, Indexes]:
        """The row numbers of each word, sorted by its usual spelling; of no word, under ""."""
        spellings = usual_spellings(self.counts())
        codes = self.look_up({key: i for i, key in enumerate(spellings)})
        order = np.argsort(codes, kind="stable")
        parts = np.split(order, np.searchsorted(codes[order], np.arange(len(spellings))))
        groups = dict(zip(["", *(word for word, _ in spellings.values())], parts, strict=True))
        return {word: groups[word] for word in sorted(groups) if len(groups[word])}


@dataclass(frozen=True)
class Target:
    """The labels. Each is a number, a word, or missing (NaN and no word)."""

    name: str
    numbers: Array
    words: Words
    padded: dict[float, str] = field(default_factory=dict)  # numbers written like "007"
    order: list[str] = field(default_factory=list)  # value labels, in the order of their codes

    @classmethod
    def of_numbers(cls, name: str, numbers: Array) -> "Target":
        return cls(name, numbers, Words(np.full(len(numbers), -1), []))

    def present(self) -> Any:
        return ~np.isnan(self.numbers) | (self.words.codes >= 0)

    def ranks(self) -> Indexes:
        """Each label's place among the sorted labels: numbers first, then words."""
        keys = sorted({fold(spelling) for spelling in self.words.spellings})
        words = self.words.look_up({key: i for i, key in enumerate(keys)})
        values, ranks = np.unique(self.numbers, return_inverse=True)
        return np.where(words >= 0, len(values) + words, ranks)


@dataclass(frozen=True)
class Rows:
    """Features, labels and sites of some rows.

    A table's `numbers` are dense, with NaN where a cell is empty or holds a word, and `words` has
    the text of the columns that have any. Sparse data has no `names`: its `numbers` are a CSR
    array whose column j is the feature that the file calls j.
    """

    source: Source
    lines: Indexes
    numbers: Matrix
    target: Target | None
    names: list[str] | None = None
    words: dict[int, Words] = field(default_factory=dict)
    sites: Words | None = None
    header: list[str] = field(default_factory=list)  # every column of the file, in order
    named: bool = True
    ignored: list[tuple[str, Any]] = field(default_factory=list)  # named cells, for `predict`
    percents: dict[str, Any] = field(default_factory=dict)  # by column, the cells that end in %
    first_index: int = 0
    # What a summary of these rows needs to know of the options, with the format's defaults.
    problem: str | None = None
    scale: str = "standard"

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: Indexes) -> "Rows":
        target = self.target and replace(
            self.target, numbers=self.target.numbers[rows], words=self.target.words.take(rows)
        )
        return replace(
            self,
            lines=self.lines[rows],
            numbers=self.numbers[rows],
            target=target,
            words={j: words.take(rows) for j, words in self.words.items()},
            sites=self.sites and self.sites.take(rows),
            ignored=[(name, cells[rows]) for name, cells in self.ignored],
            percents={name: signed[rows] for name, signed in self.percents.items()},
        )


@dataclass(frozen=True)
class Shard:
    """One client's prepared rows: `X` has no bias column, `y` holds class indexes or values."""

    name: str
    X: Matrix
    y: Any

    def cut(self, parts: dict[str, Indexes]) -> list["Shard"]:
        """A shard for each named, nonempty list of row numbers."""
        return [Shard(name, self.X[i], self.y[i]) for name, i in parts.items() if len(i)]
