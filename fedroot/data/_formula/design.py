"""What the sites agree on for a formula, and the design matrix that it makes of any rows."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot._types import Array, Indexes
from fedroot.data._formula.expressions import Node
from fedroot.data._formula.formula import Formula, columns_in
from fedroot.data._formula.functions import evaluate, unfit
from fedroot.data._formula.reading import Table
from fedroot.data._formula.values import (
    Categories,
    Numbers,
    Unfit,
    Value,
    as_answers,
    categories,
    numbers,
    truths,
)
from fedroot.data._text import quote

# Keys of `Design.levels` that no variable's label can equal.
TARGET = "~ target"
ALL_ROWS = "all rows"  # The last of `Design.cell_names`.


def stratum_key(node: Node) -> str:
    return f"~ strata {node.label}"


@dataclass(frozen=True)
class Design:
    """Plain data that fixes the matrix. The agreement fills it in from the top down."""

    text: str
    where: str | None
    weights: str | None
    others: list[str] = field(default_factory=list)  # What a `.` stands for.
    worded: list[str] = field(default_factory=list)  # The columns that hold words at any site.
    moments: dict[str, list[float]] = field(default_factory=dict)  # For scale(), poly(), ….
    problem: str | None = None
    event: float = 1.0  # The value that marks an event.
    # The levels of each categorical variable, the reference first, and the widths of the others.
    levels: dict[str, list[str]] = field(default_factory=dict)
    widths: dict[str, int] = field(default_factory=dict)
    cells: dict[str, float] = field(default_factory=dict)  # Summed rows, for the sites' rules.
    # Whether each site has baseline hazards of its own. If not, these are the pooled event times,
    # each after the number of its stratum.
    own_baselines: bool = True
    event_times: list[list[float]] = field(default_factory=list)
    centres: list[float] = field(default_factory=list)  # Subtracted from the matrix's columns.

    @cached_property
    def formula(self) -> Formula:
        return Formula.parse(self.text, self.where, self.weights, self.others)

    @property
    def strata(self) -> int:
        """How many strata the sites share."""
        keys = map(stratum_key, self.formula.strata)
        return 1 if self.own_baselines else math.prod(len(self.levels[key]) for key in keys)

    @cached_property
    def _codings(self) -> list[list[tuple[Node, bool]]]:
        """Each term's variables, and whether each leaves out its reference level.

        As in R, it does if the model already holds the rest of the term.
        """
        formula, codings = self.formula, []
        earlier: list[set[Node]] = [set()] if formula.intercept or formula.time else []
        for term in formula.terms:
            codings.append([(node, self._holds(earlier, set(term) - {node})) for node in term])
            earlier.append(set(term))
        return codings

    def _holds(self, terms: list[set[Node]], part: set[Node]) -> bool:
        return any(
            part <= term and all(n.label in self.levels for n in term - part) for term in terms
        )

    def _names(self, node: Node, contrast: bool) -> list[str]:
        if (levels := self.levels.get(node.label)) is not None:
            return [f"{node.label}[{'T.' * contrast}{level}]" for level in levels[contrast:]]
        width = self.widths[node.label]
        return [f"{node.label}[{k + 1}]" for k in range(width)] if width else [node.label]

    @property
    def width(self) -> int:
        return sum(math.prod(len(self._names(*part)) for part in term) for term in self._codings)

    @cached_property
    def names(self) -> list[str]:
        """The matrix's columns, without the intercept. The first variable changes fastest."""
        return [
            ":".join(reversed(parts))
            for term in self._codings
            for parts in itertools.product(*(self._names(*part) for part in reversed(term)))
        ]

    def matrix(self, frame: "Frame") -> Array:
        blocks = [np.empty((len(frame), 0))]
        for term in self._codings:
            block = np.ones((len(frame), 1))
            for node, contrast in term:
                if (levels := self.levels.get(node.label)) is None:
                    own = frame.numbers(node, basis=True)
                else:
                    own = frame.codes(node, node.label)[:, None] == np.arange(contrast, len(levels))
                width = own.shape[1] * block.shape[1]
                block = (own[:, :, None] * block[:, None, :]).reshape(len(frame), width)
            blocks.append(block)
        matrix = np.concatenate(blocks, axis=1)
        return matrix - self.centres if self.centres else matrix

    def categorical(self) -> Iterator[tuple[str, Node]]:
        """The key in `levels` of everything that may have levels."""
        yield from ((node.label, node) for node in self.formula.variables)
        yield from ((stratum_key(node), node) for node in self.formula.strata)
        yield TARGET, self.formula.target

    def factors(self) -> list[tuple[tuple[str, Node], ...]]:
        """The sets of categorical variables, with their keys, whose combinations are told apart."""
        terms = [[(node.label, node) for node in term] for term in self.formula.terms]
        terms += [[pair] for pair in self.categorical()]
        parts = (tuple(pair for pair in term if pair[0] in self.levels) for term in terms)
        return list(dict.fromkeys(filter(None, parts)))

    @property
    def cell_names(self) -> list[str]:
        """The groups of rows that `FormulaSite.cells` counts."""
        names = [
            " and ".join(cell)
            for factors in self.factors()
            for cell in itertools.product(
                *([f"{node.label}={level}" for level in self.levels[key]] for key, node in factors)
            )
        ]
        names += [f"{name} other than {value}" for value in (0, 1) for name in self.names]
        return [*names, *["events"] * bool(self.formula.time), ALL_ROWS]


class Frame:
    """The values of a design's expressions on a table's rows. `keep` narrows those."""

    def __init__(self, design: Design, table: Table) -> None:
        self.design, self.table = design, table
        self.columns = table.values(design.worded)
        self.rows: Indexes = np.arange(len(table.rows))
        self._values: dict[Node, Value] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def keep(self, good: Any) -> int:
        """Leave out the other rows, and return how many they were."""
        self.rows = self.rows[good]
        return len(good) - len(self.rows)

    def value(self, node: Node) -> Value:
        """On all rows of the table."""
        if node not in self._values:
            rows = len(self.table.rows)
            self._values[node] = evaluate(node, self.columns, rows, self.design.moments)
        return self._values[node]

    def missing(self, nodes: list[Node]) -> Any:
        """Where an expression has no value. A number that cannot be worked out is an error."""
        gaps = np.zeros(len(self), dtype=bool)
        for node in nodes:
            own = self.value(node).missing()[self.rows]
            if own.any() and isinstance(self.value(node), Numbers):
                empty = [self.columns[name].missing()[self.rows] for name in columns_in([node])]
                own &= np.any(empty, axis=0)
            gaps |= own
        return gaps

    def holds(self, condition: Node) -> Any:
        return self._as(truths, condition) == 1

    def numbers(self, node: Node, *, basis: bool = False) -> Array:
        value = self.value(node)
        if basis and isinstance(value, Numbers):
            found = value.values[self.rows]
            found = found if found.ndim == 2 else found[:, None]
        else:
            found = self._as(numbers, node)
        wrong = ~(np.abs(found) < 1e100)
        self.refuse(wrong.any(axis=1) if found.ndim == 2 else wrong, node, "is not a finite number")
        return found

    def answers(self, node: Node) -> Array:
        return self._as(as_answers, node)

    def categories(self, node: Node) -> Categories:
        try:
            return categories(self.value(node))
        except Unfit as error:
            raise unfit(node, error) from None

    def codes(self, node: Node, key: str) -> Indexes:
        return self.categories(node).positions(self.design.levels[key])[self.rows]

    def target(self) -> Any:
        """Class indexes, values, or for Cox's model 1 at an event and 0 at a censored time."""
        design, node = self.design, self.design.formula.target
        if TARGET in design.levels:
            return self.codes(node, TARGET)
        if design.formula.time:
            return (self.answers(node) == design.event).astype(float)
        y = self.numbers(node)
        if design.problem == "poisson":
            self.refuse(y < 0, node, "is negative, but poisson needs counts")
        if design.problem == "gamma":
            self.refuse(y <= 0, node, "is not above 0, as gamma needs")
        return y

    def weights(self) -> Array:
        if (node := self.design.formula.weights) is None:
            return np.ones(len(self))
        weights = self.numbers(node)
        self.refuse(weights < 0, node, "is negative, which no weight can be")
        return weights

    def times(self) -> Array:
        assert self.design.formula.time
        return self.numbers(self.design.formula.time)

    def offset(self) -> Array:
        return sum(map(self.numbers, self.design.formula.offsets), np.zeros(len(self)))

    def strata(self) -> Indexes:
        """Each row's stratum. Those that are a site's own are numbered as it finds them."""
        design, strata = self.design, np.zeros(len(self), dtype=np.int64)
        for node in design.formula.strata:
            if design.own_baselines:
                own = self.categories(node)
                codes = own.positions(own.words.spellings)[self.rows]
                strata = np.unique(
                    strata * (codes.max(initial=0) + 1) + codes, return_inverse=True
                )[1]
            else:
                key = stratum_key(node)
                strata = strata * len(design.levels[key]) + self.codes(node, key)
        return strata

    def refuse(self, wrong: Any, node: Node, reason: str) -> None:
        if wrong.any():
            rows, count = self.table.rows, int(wrong.sum())
            place = rows.source.place(rows.lines[self.rows[np.argmax(wrong)]])
            raise InputError(
                f"{place}: {quote(node.label)} {reason}{f' ({count:,} such rows)' * (count > 1)}. "
                "Correct the data or the formula, or leave such rows out with --where."
            )

    def _as(self, kind: Any, node: Node) -> Array:
        try:
            return kind(self.value(node))[self.rows]
        except Unfit as error:
            raise unfit(node, error) from None
