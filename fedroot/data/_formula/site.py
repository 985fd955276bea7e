"""A site's half of the agreement on a formula.

It answers two kinds of question, each about the `Design` so far. `words` gives names: the kinds of
its columns, the levels of its categories, and for a shared baseline hazard its event times. `sums`
gives arrays whose shapes follow from the question, of which the server needs only the total.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import PurePath
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot._models import risk_spans
from fedroot._types import Array, Indexes
from fedroot.data._formula.design import TARGET, Design, Frame, stratum_key
from fedroot.data._formula.expressions import Node
from fedroot.data._formula.formula import columns_in
from fedroot.data._formula.preparation import FormulaPreparation
from fedroot.data._formula.reading import Table, read_table
from fedroot.data._formula.values import Categories, Numbers
from fedroot.data._partition import hold_out
from fedroot.data._preparation import personal_kind, summarise, withhold
from fedroot.data._rows import Shard, Source, Target
from fedroot.data._spec import DataSpec
from fedroot.data._text import quote, usual_spellings

_MOST_LEVELS = 1_000
_MOST_CODES = 20  # Whole numbers up to this may be codes. Any others are measurements.


class FormulaSite:
    """It names a level only if it has the `fewest` rows of it, and refuses more than `most`."""

    def __init__(
        self,
        table: Table,
        spec: DataSpec,
        *,
        fewest: int = 1,
        most: float = _MOST_LEVELS,
        masked: bool = False,
    ) -> None:
        self.table, self._spec, self._masked = table, spec, masked
        self._fewest, self._most = fewest, min(most, _MOST_LEVELS)

    @classmethod
    def read(
        cls,
        source: Any,
        spec: DataSpec,
        name: str,
        withholds: Callable[[str], bool] = lambda column: False,
        **rules: Any,
    ) -> "FormulaSite":
        """The site of that name, from its own file."""
        return cls(read_table(source, spec, name, withholds), spec, **rules)

    def __getitem__(self, key: str) -> Any:
        """A part of its summary, from which it answers the checks for sites that disagree."""
        return self._summary[key]

    def __contains__(self, key: str) -> bool:
        return key in self._summary

    @cached_property
    def _summary(self) -> dict[str, Any]:
        """Of the rows that are used, in the columns of numbers and those whose levels are named."""
        table, design = self.table, own_design(self.table, self._spec)
        named = {node.value for node in [design.formula.target, *design.formula.variables]}
        read = {name for name in columns_in(design.formula.used) if name != table.site}
        wanted = {name for name in read if name in named or name not in design.worded}
        rows = table.rows.take(usable(design, table)[0].rows)
        if not len(rows):  # One empty row stands in, and adds to no figure.
            empty = np.full((1, len(table.names)), np.nan)
            rows = replace(rows, lines=table.rows.lines[:1], numbers=empty, words={}, percents={})
        rows = replace(rows, target=Target.of_numbers("~", np.zeros(len(rows))))
        rows = withhold(replace(rows, problem="least-squares"), set(table.names) - wanted)
        # The table's other columns are no business of this run.
        rows = replace(rows, header=rows.names or [], source=Source(rows.source.origin))
        rows.percents.update(
            {n: rows.percents[h] for n, h in table.headers.items() if h in rows.percents}
        )
        summary = summarise(rows, fewest=self._fewest, masked=self._masked)
        summary["features"]["withheld"] = table.withheld  # So that other sites may have them.
        return summary

    def check(self, design: Design) -> None:
        """Refuse a design of another formula than the one that the site consented to."""
        spec = self._spec
        same = (design.text, design.where, design.weights) == (
            spec.formula,
            spec.where,
            spec.weights,
        )
        if not same or set(design.others) - set(self.table.others):
            raise InputError("It was asked about another formula than that of the run's plan.")

    def personal(self, answer: dict[str, Any]) -> list[str]:
        """Warnings for the levels in an answer that look like people's names or free text."""
        return [
            f"The levels of {quote(label)} look like {kind}, and they leave this site."
            for label, levels in answer.get("levels", {}).items()
            if (kind := personal_kind(label, dict.fromkeys(levels, 1)))
        ]

    def words(self, step: str, design: Design) -> dict[str, Any]:
        steps = {"kinds": self._kinds, "levels": self._levels, "event times": self._event_times}
        return steps[step](design)

    def sums(self, step: str, design: Design) -> dict[str, Array]:
        steps = {
            "rows": self._rows,
            "moments": self._moments,
            "counts": self._counts,
            "totals": self._totals,
            "squares": self._squares,
            "products": self._products,
        }
        answer = steps[step](design)
        return {key: np.asarray(value, dtype=float) for key, value in answer.items()}

    def frames(self, design: Design) -> tuple[Frame, Frame, dict[str, int]]:
        """The training rows, the held-out ones, and how many were left out for which reason."""
        frame, left_out = usable(design, self.table)
        held, out = Frame(design, self.table), np.zeros(0, dtype=int)
        if self._spec.test_fraction and len(frame):
            kept, out = hold_out(ranks(frame), self._spec.test_fraction, self._spec.seed)
            out, frame.rows = frame.rows[out], frame.rows[kept]
        held.rows = out
        left_out["unnamed"] = frame.keep(known(frame)) + held.keep(known(held))
        return frame, held, left_out

    def _frame(self, design: Design) -> Frame:
        return self.frames(design)[0]

    def _kinds(self, design: Design) -> dict[str, Any]:
        table, measured = self.table, []
        for name, cells in zip(table.names, table.rows.numbers.T, strict=True):
            if not np.isin(cells[~np.isnan(cells)], range(-_MOST_CODES, _MOST_CODES + 1)).all():
                measured.append(name)
        rows, origin = table.rows, table.rows.source.origin
        first_words = {
            name: f"{rows.source.unit} {rows.lines[np.argmax(rows.words[j].codes >= 0)]}"
            for j, name in enumerate(table.names)
            if table.has_words(name)
        }
        warnings = [line.replace(origin, PurePath(origin).name) for line in rows.source.warnings]
        return {
            "warnings": warnings,
            "words": first_words,
            "measured": measured,
            "others": table.others,
            "withheld": table.withheld,
            "site": table.site,
        }

    def _rows(self, design: Design) -> dict[str, Any]:
        frame, formula = self._frame(design), design.formula
        value = frame.value(formula.target)
        target = frame.answers(formula.target)
        answer = {
            "rows": len(frame),
            "codes": [np.sum(target == code) for code in (0, 1, 2)],
            "worded": len(frame) * (isinstance(value, Categories) or value.logical),
        }
        for label, (node, _) in formula.pooled.items():
            x = _filled(frame, node)
            answer[f"sum {label}"] = x.sum(), len(x)
        return answer

    def _moments(self, design: Design) -> dict[str, Any]:
        """Powers of the distance from the pooled mean, for which `centres` stands in here."""
        frame, pooled = self._frame(design), design.formula.pooled
        return {
            label: [np.sum((_filled(frame, node) - mean) ** k) for k in range(2, power + 1)]
            for (label, (node, power)), mean in zip(pooled.items(), design.centres, strict=True)
        }

    def _levels(self, design: Design) -> dict[str, Any]:
        frame = self._frame(design)
        levels, orders, widths = {}, {}, {}
        for key, node in design.categorical():
            value = frame.value(node)
            if key == TARGET and design.problem not in ("logistic", "softmax"):
                continue
            if key == stratum_key(node) and design.own_baselines:
                continue
            if key == node.label and isinstance(value, Numbers) and not value.logical:
                widths[key] = value.values.shape[1] if value.values.ndim == 2 else 0
                continue
            own = frame.categories(node)
            found = usual_spellings(own.words.take(frame.rows).counts()).values()
            levels[key] = [name for name, count in found if count >= self._fewest]
            # A file's value labels may be as telling as the levels that are held back.
            free = self._fewest == 1 or own.order not in self.table.orders.values()
            orders[key] = [name for name in own.order if free or name in levels[key]]
            if len(found) > (most := min(self._most, _MOST_CODES) if key == TARGET else self._most):
                raise InputError(
                    f"{self.table.rows.source.origin}: {quote(node.label)} has more than {most:g} "
                    f"{'classes. Check --problem' if key == TARGET else 'categories'}."
                )
        return {"levels": levels, "orders": orders, "widths": widths}

    def _counts(self, design: Design) -> dict[str, Any]:
        """The rows of each level. Of a stratum, only whether the site has it."""
        frame, answer = self._frame(design), dict[str, Any]({"~ cells": self.cells(design)})
        for key, node in design.categorical():
            if key in design.levels:
                counts = np.bincount(frame.codes(node, key), minlength=len(design.levels[key]))
                answer[key] = np.sign(counts) if key == stratum_key(node) else counts
        return answer

    def _event_times(self, design: Design) -> dict[str, Any]:
        frame = self._frame(design)
        pairs = np.column_stack([frame.strata(), frame.times()])
        return {"event_times": np.unique(pairs[frame.target() == 1], axis=0).tolist()}

    def _totals(self, design: Design) -> dict[str, Any]:
        frame, held, left_out = self.frames(design)
        weights, y, offset = frame.weights(), frame.target(), frame.offset()
        chosen = Frame(design, self.table)
        if design.formula.where:
            chosen.keep(chosen.holds(design.formula.where))
        columns = columns_in(design.formula.used)
        answer: dict[str, Any] = {
            "rows": len(frame),
            "sites": len(frame) > 0,
            "held": len(held),
            **left_out,
            "empty cells": [chosen.columns[name].missing()[chosen.rows].sum() for name in columns],
            "weight": weights.sum(),
            "columns": weights @ design.matrix(frame),
            "target": weights @ y,
            "offset": weights @ offset,
            "fractions": np.sum(y != np.round(y)) if design.problem == "poisson" else 0,
        }
        if design.problem in ("poisson", "gamma"):
            with np.errstate(over="ignore"):
                exposure = np.exp(offset)
            for node in design.formula.offsets[:1]:
                frame.refuse(np.abs(offset) > 200, node, "is too large an offset without log()")
            answer["exposure"] = weights @ exposure
        if design.event_times:
            first, end = risk_spans(design.event_times, frame.strata(), frame.times())
            size, risks = len(design.event_times), weights * np.exp(offset.clip(-200, 200))
            changes = np.bincount(first, risks, size + 1) - np.bincount(end, risks, size + 1)
            answer["at risk"] = changes.cumsum()[:size]
            answer["events"] = np.bincount(end[y == 1] - 1, weights[y == 1], size)
        return answer

    def _squares(self, design: Design) -> dict[str, Any]:
        frame = self._frame(design)
        return {"squares": frame.weights() @ np.square(design.matrix(frame))}

    def _products(self, design: Design) -> dict[str, Any]:
        """The Gram matrix, and for Cox's model what the strata's own means take from it."""
        frame = self._frame(design)
        X, weights = design.matrix(frame), frame.weights()
        answer = {"squares": weights @ np.square(X)}
        if design.formula.strata:
            strata = frame.strata()
            count = strata.max(initial=0) + 1 if design.own_baselines else design.strata
            sizes, sums = np.bincount(strata, weights, count), np.zeros((count, X.shape[1]))
            np.add.at(sums, strata, weights[:, None] * X)
            if design.own_baselines:
                X = X - sums[strata] / sizes[strata, None]
            else:
                answer |= {"strata": sizes, "strata sums": sums}
        return answer | {"products": X.T @ (weights[:, None] * X)}

    def cells(self, design: Design) -> Array:
        """The training rows in each of the design's `cell_names`."""
        frame = self._frame(design)
        if not len(frame):
            return np.zeros(len(design.cell_names))
        counts: list[Any] = [np.zeros(0)]
        for factors in design.factors():
            sizes = [len(design.levels[key]) for key, _ in factors]
            places = np.ravel_multi_index([frame.codes(node, key) for key, node in factors], sizes)
            counts.append(np.bincount(places, minlength=math.prod(sizes)))
        # A column such as a dose that is 0 for nearly everyone singles out the other rows too.
        raw = replace(design, centres=[]).matrix(frame)
        counts.append(np.count_nonzero(raw, axis=0))
        counts.append(np.count_nonzero(raw != 1, axis=0))
        if design.formula.time:
            counts.append(frame.target().sum(keepdims=True))
        return np.append(np.concatenate(counts), len(frame))

    def shards(self, preparation: FormulaPreparation, name: str = "") -> tuple[Shard, Shard]:
        """The training rows and the held-out ones, as the model takes them."""
        frame, held, _ = self.frames(preparation.design)
        return preparation.shard(name, frame), preparation.shard(name, held)


def own_design(table: Table, spec: DataSpec) -> Design:
    """The start of a design, as if no other table held words."""
    worded = [name for name in table.names if table.has_words(name)]
    return Design(spec.formula or "", spec.where, spec.weights, table.others, worded)


def usable(design: Design, table: Table) -> tuple[Frame, dict[str, int]]:
    """The rows that --where picks and that have every value, and how many others there are."""
    frame, formula = Frame(design, table), design.formula
    left_out = {"unpicked": frame.keep(frame.holds(formula.where)) if formula.where else 0}
    left_out["incomplete"] = frame.keep(~frame.missing(formula.used))
    left_out["weightless"] = frame.keep(frame.weights() > 0)
    return frame, left_out


def known(frame: Frame, keys: Any = None) -> Any:
    """Which rows hold only levels that were agreed on. `keys` limits that to some variables."""
    good = np.ones(len(frame), dtype=bool)
    for key, node in frame.design.categorical():
        if key in frame.design.levels and (keys is None or key in keys):
            good &= frame.codes(node, key) >= 0
    return good


def ranks(frame: Frame) -> Indexes:
    """Each row's place among the sorted targets, by which rows are split and held out."""
    value = frame.value(frame.design.formula.target)
    if isinstance(value, Categories):
        return value.positions(sorted(value.words.spellings))[frame.rows]
    return np.unique(frame.answers(frame.design.formula.target), return_inverse=True)[1]


def _filled(frame: Frame, node: Node) -> Array:
    """The argument of a pooled transform, in the rows that have it."""
    rows = frame.rows
    frame.keep(~frame.missing([node]))
    found, frame.rows = frame.numbers(node), rows
    return found
