"""Rows for a formula's finished model: a test file, or one to predict."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fedroot._types import Indexes
from fedroot.data._formula.design import TARGET, Frame
from fedroot.data._formula.formula import columns_in
from fedroot.data._formula.preparation import FormulaPreparation
from fedroot.data._formula.reading import Table, open_sheet, select_columns
from fedroot.data._formula.site import known
from fedroot.data._preparation import Magnitude, contrast, in_other_units, log_sums
from fedroot.data._rows import Rows, Shard
from fedroot.data._spec import DataSpec
from fedroot.data._tables import find_columns
from fedroot.data._text import counted, listing, quote


@dataclass(frozen=True)
class NewRows:
    """`X` has the inputs of the rows `predicted`. `scored` has those with a target, by site."""

    rows: Rows
    predicted: Indexes
    X: Any
    scored: list[Shard]


def read_for(
    preparation: FormulaPreparation, source: Any, site: str | None = None, *, pick: bool = False
) -> NewRows:
    """Read a file or a DataFrame. With `pick`, it must have the target, and --where applies."""
    # Scores compare rows within each site and stratum, so new strata do no harm.
    levels = {k: v for k, v in preparation.design.levels.items() if not k.startswith("~ strata")}
    design = replace(preparation.design, levels=levels, own_baselines=True)
    spec, formula = DataSpec("", **preparation.reading), design.formula
    sheet = open_sheet(source, spec, formula.columns)
    labelled = pick or all(find_columns(sheet.names, name) for name in columns_in(formula.used))
    names = columns_in(formula.used if labelled else formula.predictors)
    words: dict[str, list[str]] = {name: [] for name in design.worded}
    for key, node in design.categorical():
        for name in set(columns_in([node])) & words.keys():
            words[name] += [level for level in levels.get(key, ()) if not level.isdecimal()]
    table = select_columns(sheet, formula.columns if pick else names, spec, site, words, carry=True)
    frame, source = Frame(design, table), table.rows.source
    for name in table.names:
        if name not in design.worded and table.has_words(name):
            source.warnings.append(
                f"{source.origin}: column {quote(name)} holds words, but the model was trained on "
                "numbers. They count as empty."
            )
    _warn_of_units(table, preparation)
    if pick and formula.where:
        frame.keep(frame.holds(formula.where))
    if gaps := frame.keep(~frame.missing(formula.predictors)):
        source.warnings.append(
            f"{source.origin}: no prediction for {counted(gaps, 'row')} with a missing value."
        )
    for node in formula.variables:
        _drop_unknown(frame, node.label, node, "no prediction")
    predicted, X, scored = frame.rows, preparation.inputs(frame, labelled=False), []
    if labelled:
        frame.keep(~frame.missing(formula.used))
        _drop_unknown(frame, TARGET, formula.target, "no score")
        frame.keep(frame.weights() > 0)
        whole = preparation.shard("", frame)
        sites = table.rows.sites
        parts: Any = (
            sites.take(frame.rows).groups() if sites else {site or "": np.arange(len(frame))}
        )
        scored = whole.cut(parts)
    return NewRows(table.rows, predicted, X, scored)


def _warn_of_units(table: Table, preparation: FormulaPreparation) -> None:
    source, logs = table.rows.source, log_sums(table.rows.numbers)
    for j, name in enumerate(table.names):
        if name in preparation.magnitudes:
            own, trained = Magnitude.of_sums(*logs[:, j]), Magnitude(*preparation.magnitudes[name])
            if in_other_units(name, own, trained):
                source.warnings.append(
                    f"{source.origin}: the numbers in column {quote(name)} are "
                    f"{contrast(own, trained)} than in the training data. Check their unit."
                )


def _drop_unknown(frame: Frame, key: str, node: Any, fate: str) -> None:
    if not (good := known(frame, [key])).all():
        strange = frame.categories(node).words.take(frame.rows[~good]).spellings
        source = frame.table.rows.source
        source.warnings.append(
            f"{source.origin}: {fate} for {counted(frame.keep(good), 'row')} where "
            f"{quote(node.label)} is {listing(strange, 3)}, which training did not have."
        )
