"""The server's half of the agreement on a formula. It sees each site's words, and only sums."""

import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot._types import Array
from fedroot.data._formula.design import TARGET, Design, stratum_key
from fedroot.data._formula.formula import columns_in
from fedroot.data._formula.functions import reference_of
from fedroot.data._formula.preparation import FormulaPreparation
from fedroot.data._formula.questions import FormulaSums, FormulaWords
from fedroot.data._formula.values import sorted_levels
from fedroot.data._preparation import Panel, agree_with
from fedroot.data._spec import DataSpec
from fedroot.data._text import (
    as_option,
    counted,
    fold,
    listing,
    merge_answers,
    merged_spellings,
    quote,
    usual_spellings,
    with_answers,
)

_MOST_COLUMNS, _MOST_STRATA = 2_000, 10_000
# A column is aliased if the earlier ones leave less than this share of its variance.
_ALIASED = 1e-12
_CONSTANT = 1e-26  # Or if its variance is only the rounding of its mean.


def agree_on_formula(panel: Panel, spec: DataSpec) -> FormulaPreparation:
    """The same for any split of the same rows, up to rounding."""
    return _Agreement(panel, spec).reach()


class _Agreement:
    def __init__(self, panel: Panel, spec: DataSpec) -> None:
        self.panel, self.spec = panel, spec
        self.design = Design(spec.formula or "", spec.where, spec.weights)
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def settle(self, **fields: Any) -> None:
        self.design = replace(self.design, **fields)

    def words(self, step: str) -> dict[str, dict[str, Any]]:
        answers = self.panel.each(FormulaWords(step=step, design=json.dumps(asdict(self.design))))
        return dict(sorted(answers.items()))

    def total(self, step: str, **fields: Any) -> Mapping[str, Array]:
        question = FormulaSums(step=step, design=json.dumps(asdict(self.design) | fields))
        return {k: np.asarray(v)[0] for k, v in self.panel.total(question).sums.items()}

    def reach(self) -> FormulaPreparation:
        self.kinds()
        first = self.total("rows")
        if not first["rows"]:
            raise InputError(
                "No row is left to fit: each has an empty cell in a column of the formula"
                f"{', or fails --where' * bool(self.spec.where)}."
            )
        self.problem(first)
        self.moments(first)
        self.levels()
        self.event_times()
        totals = self.total("totals")
        self.count(totals)
        formula, means = self.design.formula, totals["columns"] / totals["weight"]
        if formula.intercept or formula.time:
            self.settle(centres=means.tolist())
        kept, spreads, rotation = self.basis(float(totals["weight"]))
        if not kept and not formula.intercept:
            raise InputError("No term of the formula varies, so there is nothing to estimate.")
        shared = ("at risk", "events") if self.design.event_times else ()
        names = (
            "rows",
            "sites",
            "held",
            "unpicked",
            "incomplete",
            "weightless",
            "unnamed",
        )
        return FormulaPreparation(
            replace(self.design, cells={}),
            kept,
            spreads.tolist(),
            None if rotation is None else rotation.tolist(),
            self.level(totals) if formula.intercept else 0.0,
            {key: totals[key].tolist() for key in shared},
            {name: round(float(totals[name])) for name in names},
            FormulaPreparation.reading_of(self.spec),
            self.compare_sites(),
            rows={"": round(float(totals["rows"]))},
            notes=self.notes,
            warnings=self.warnings,
        )

    def compare_sites(self) -> dict[str, list[float]]:
        """Warn of other units, codes and spellings, as a run without a formula does."""
        try:
            plain = agree_with(self.panel, DataSpec("", problem="least-squares"))
        except InputError:  # The formula has no column that these checks can read.
            return {}
        self.warnings += [line for line in plain.warnings if line.startswith(("Site ", "Sites "))]
        return {name: list(magnitude) for name, magnitude in plain.magnitudes.items()}

    def kinds(self) -> None:
        """A column is categorical if it holds a word at any site."""
        sites = self.words("kinds")
        self.withhold(sites)
        (origin, first), *_ = sites.items()
        for name, site in sites.items():
            if odd := set(site["others"]) ^ set(first["others"]):
                raise InputError(
                    f"The formula's . stands for all other columns, but only one of the sites "
                    f"{quote(origin)} and {quote(name)} has {listing(sorted(odd))}. Use --drop."
                )
        self.settle(others=first["others"])
        self.warnings += dict.fromkeys(line for site in sites.values() for line in site["warnings"])
        worded = {
            c: (n, line) for n, s in reversed(sites.items()) for c, line in s["words"].items()
        }
        for column, (name, line) in worded.items():
            if any(column in site["measured"] for site in sites.values()):
                raise InputError(
                    f"Column {quote(column)} holds measurements, but also a word (site "
                    f"{quote(name)}, {line}). If that marks an unknown value, pass "
                    f"{as_option('--missing', column, 'WORD')}. If all are categories, pass "
                    f"{as_option('--kind', column, 'category')}."
                )
        strata = [n.value for n in self.design.formula.strata if n.kind == "column"]
        by_site = all(site["site"] in strata for site in sites.values())
        self.settle(worded=sorted(worded), own_baselines=by_site or len(sites) == 1)

    def withhold(self, sites: Mapping[str, dict[str, Any]]) -> None:
        """Take the columns that some site withholds out of what every site said of its own."""
        holders = {column: name for name, site in sites.items() for column in site["withheld"]}
        hidden = set(map(fold, holders))
        for column, name in holders.items():
            self.warnings.append(
                f"The formula's . leaves out {quote(column)}, which site {quote(name)} withholds. "
                "So the answer differs from the pooled one."
            )
        for site in sites.values() if hidden else ():
            site["others"] = [c for c in site["others"] if fold(c) not in hidden]
            site["words"] = {c: at for c, at in site["words"].items() if fold(c) not in hidden}
            if not site["others"]:
                raise InputError("Some site withholds each column that the formula's . stands for.")

    def problem(self, totals: Mapping[str, Array]) -> None:
        formula, problem = self.design.formula, self.spec.problem
        zeros, ones, twos = totals["codes"]
        name = quote(formula.target.label)
        if formula.time:
            if ones + max(zeros, twos) != totals["rows"] or (zeros and twos):
                raise InputError(
                    f"The event {name} must be 0 and 1, 1 and 2, or no and yes, where the second "
                    f"marks an event. For other codes, say which, as in Surv(time, status == 3)."
                )
            if not ones + twos:
                raise InputError(f"No row has an event in {name}, so there is nothing to fit.")
            code = "yes" if totals["worded"] else 2 if twos else 1
            self.notes.append(f"An event is a row where {name} is {code}.")
            self.settle(problem="cox", event=2.0 if twos else 1.0)
            return
        if problem is None and (totals["worded"] or zeros + ones == totals["rows"]):
            problem = "softmax"  # `levels` makes it logistic if there are two classes.
        elif problem is None:
            problem = "least-squares"
            self.notes.append(
                f"Target {name} is a quantity, so the problem is {problem} (inferred; --problem "
                "takes poisson for counts, gamma for costs, and logistic or softmax for classes)."
            )
        self.settle(problem=problem)

    def moments(self, totals: Mapping[str, Array]) -> None:
        if pooled := self.design.formula.pooled:
            sums = {label: totals[f"sum {label}"].tolist() for label in pooled}
            means = {
                label: [count, total / max(count, 1)] for label, (total, count) in sums.items()
            }
            powers = self.total("moments", centres=[mean for _, mean in means.values()])
            self.settle(moments={label: means[label] + powers[label].tolist() for label in pooled})

    def levels(self) -> None:
        sites = self.words("levels")
        first, nodes = next(iter(sites.values())), dict(self.design.categorical())
        levels = {key: self.union(nodes[key].label, key, sites) for key in first["levels"]}
        self.settle(levels=levels, widths=first["widths"])
        if self.design.width > _MOST_COLUMNS or self.design.strata > _MOST_STRATA:
            raise InputError(
                f"The formula makes more than {_MOST_COLUMNS:,} columns or {_MOST_STRATA:,} strata."
                " Use fewer interactions, or categories with fewer levels."
            )
        counts = self.total("counts")
        self.settle(
            cells=dict(zip(self.design.cell_names, counts["~ cells"].tolist(), strict=True))
        )
        for key in levels:
            node = nodes[key]
            levels[key] = [
                name for name, n in zip(levels[key], counts[key], strict=True) if n > 0.5
            ]
            if (reference := reference_of(node)) is not None:
                places = with_answers({fold(name): i for i, name in enumerate(levels[key])})
                if fold(reference) not in places:
                    raise InputError(
                        f"{quote(node.label)}: no row has the reference level {quote(reference)}. "
                        f"The levels are {listing(levels[key], 12)}."
                    )
                levels[key].insert(0, levels[key].pop(places[fold(reference)]))
            if len(levels[key]) < 2 and key != stratum_key(node):
                found = f"only the level {quote(levels[key][0])}" if levels[key] else "no level"
                raise InputError(
                    f"{quote(node.label)} has {found} in the rows used, and needs two."
                )
            if key == node.label and len(levels[key]) > max(20, counts[key].sum() / 3):
                self.warnings.append(
                    f"{quote(node.label)} has {len(levels[key]):,} levels, each with its own term. "
                    "If these are dates or measurements, write them as numbers."
                )
        self.settle(levels=levels)
        for key in map(stratum_key, self.design.formula.strata):
            if key in counts and counts[key].max(initial=0) < 1.5:
                self.settle(own_baselines=True)  # No two sites share a stratum.
        if TARGET in levels:
            self.classes(levels[TARGET])

    def union(self, label: str, key: str, sites: Mapping[str, dict[str, Any]]) -> list[str]:
        """The levels of all sites, in their own order if they have one, and else sorted."""
        pairs = [(name, 1) for site in sites.values() for name in site["levels"][key]]
        order = _one_order([site["orders"][key] for site in sites.values()])
        self.notes += merged_spellings(label, pairs)
        merged = merge_answers(label, [*pairs, *((name, 0) for name in order)], self.notes)
        names = sorted_levels(name for name, _ in usual_spellings(merged).values())
        places = with_answers({fold(name): i for i, name in enumerate(order)})
        return sorted(names, key=lambda name: places.get(fold(name), len(order)))

    def classes(self, classes: list[str]) -> None:
        formula, given = self.design.formula, self.spec.problem
        name = quote(formula.target.label)
        if given == "logistic" and len(classes) > 2:
            raise InputError(
                f"The target {name} has {len(classes)} classes ({listing(classes)}), but logistic "
                "needs two. Use --problem softmax, or recode it, as in I(grade > 0) ~ …."
            )
        problem = given or ("logistic" if len(classes) == 2 else "softmax")
        if problem == "softmax" and formula.offsets:
            raise InputError("softmax has one score per class, so it takes no offset().")
        self.settle(problem=problem)
        self.notes.append(
            f"Target {name}: {problem}, for the odds of {listing(classes[1:])} "
            f"against {quote(classes[0])}."
        )

    def event_times(self) -> None:
        if self.design.formula.time and not self.design.own_baselines:
            sites = self.words("event times").values()
            pairs = sorted({tuple(pair) for site in sites for pair in site["event_times"]})
            self.settle(event_times=[list(pair) for pair in pairs])
            self.notes.append(
                f"The sites share a baseline hazard, so they disclosed {len(pairs):,} event times. "
                "With the site's column in strata() they would disclose none."
            )

    def count(self, totals: Mapping[str, Array]) -> None:
        """Say which rows were left out."""

        def rows(key: str) -> str:
            return counted(round(float(totals[key])), "row")

        gaps = zip(columns_in(self.design.formula.used), totals["empty cells"], strict=True)
        where = ", ".join(f"{name}: {round(count):,}" for name, count in gaps if count > 0.5)
        remarks = {
            "unpicked": f"--where left out {rows('unpicked')}.",
            "incomplete": f"Left out {rows('incomplete')} with a missing value"
            + (f" ({where})." if where else "."),
            "weightless": f"Left out {rows('weightless')} of weight 0.",
        }
        self.notes += [remark for key, remark in remarks.items() if totals[key] > 0.5]
        doubts = {
            "unnamed": f"Left out {rows('unnamed')} with a level that no site named for training, "
            "so the answer is not that of all rows.",
            "fractions": f"The target is no whole number in {rows('fractions')}, though poisson is "
            "for counts. Consider --std-errors robust.",
        }
        self.warnings += [doubt for key, doubt in doubts.items() if totals[key] > 0.5]

    def level(self, totals: Mapping[str, Array]) -> float:
        """Nearly the intercept of the model without terms."""
        mean, offset = totals["target"] / totals["weight"], totals["offset"] / totals["weight"]
        if self.design.problem == "least-squares":
            return float(mean - offset)
        if self.design.problem == "logistic":
            return float(np.log(mean / (1 - mean)) - offset)
        if self.design.problem in ("poisson", "gamma"):
            if not mean > 0:
                raise InputError("The target is 0 in every row, so there is nothing to fit.")
            return float(np.log(totals["target"] / totals["exposure"]))
        return 0.0

    def basis(self, weight: float) -> tuple[list[int], Array, Array | None]:
        """The columns that are not aliased, their spreads, and the rotation that whitens them."""
        design, spec = self.design, self.spec
        totals = self.total("squares" if spec.penalised else "products")
        variances = totals["squares"] / weight
        varies = variances > _CONSTANT * np.square(design.centres or 0.0)
        spreads = np.sqrt(np.where(varies, variances, 1.0))
        kept, factor = np.flatnonzero(varies).tolist(), None
        if not spec.penalised:
            products = totals["products"]
            if "strata" in totals:
                sums, sizes = totals["strata sums"], totals["strata"]
                products = products - sums.T @ (sums / np.where(sizes > 0, sizes, 1.0)[:, None])
            correlations = products / weight / np.outer(spreads, spreads)
            kept, factor = _independent(correlations * np.outer(varies, varies))
        if aliased := [name for j, name in enumerate(design.names) if j not in set(kept)]:
            self.warnings.append(
                f"No estimate for {listing(aliased)}: constant, or determined by earlier terms."
            )
        rotation = None if factor is None or spec.scale else np.linalg.inv(factor).T
        return kept, np.ones(len(kept)) if spec.scale == "none" else spreads[kept], rotation


def _one_order(orders: list[list[str]]) -> list[str]:
    """The longest order, with the names that only others have put in after their forerunners."""
    merged: list[str] = []
    for order in sorted(orders, key=len, reverse=True):
        for before, name in zip([None, *order], order, strict=False):
            if name not in merged:
                merged.insert(0 if before is None else merged.index(before) + 1, name)
    return merged


def _independent(correlations: Array) -> tuple[list[int], Array]:
    """The columns that earlier ones do not determine, and the Cholesky factor of their matrix."""
    kept: list[int] = []
    factor = np.zeros_like(correlations)
    for j in range(len(correlations)):
        rest = correlations[j:, j] - factor[j:, :j] @ factor[j, :j]
        if rest[0] > _ALIASED * (1 + len(kept)):
            factor[j:, j] = rest / np.sqrt(rest[0])
            kept.append(j)
    return kept, factor[np.ix_(kept, kept)]
