"""Before a deployed run's first round: the sites consent, agree, and prepare their rows."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from fedroot import _models
from fedroot._wire import Confirm, Prepare, Propose
from fedroot.data import (
    AnyPreparation,
    FormulaPreparation,
    agree_on_formula,
    agree_with,
    cell_total,
    counted,
)
from fedroot.server._deploy.questions import SitePanel
from fedroot.server._jobs import RunOptions


def propose(
    panel: SitePanel,
    options: RunOptions,
    roster: Mapping[str, str],
    dataset: str | None,
    seals: Mapping[str, str],
    package: str | None = None,
) -> dict[str, str]:
    """Get every site's consent, and its file's seal. A resumed run shows the earlier `seals`."""
    shown = replace(options, data=replace(options.data, source="")).to_json()
    plan: dict[str, Any] = {
        "options": shown,
        "roster": dict(roster),
        "masked": panel.masked,
        "dataset": dataset,
    }
    own = [package, options.strategy.rpartition(":")[0]]
    versions = {module: _models.installed_version(module) for module in own if module}
    plan |= {"package": package, "versions": versions}
    question = Propose(plan=json.dumps(plan))
    replies = panel.singly(question, {name: {"seal": seal} for name, seal in seals.items()})
    panel.remember(question, {name: {"seal": reply.seal} for name, reply in replies.items()})
    return {name: reply.seal for name, reply in replies.items()}


class _GroupCells:
    """Shows each site the cells of its own group, and not the pooled ones, for its rules.

    The server sees each group's sums, so a row that is alone in its group is as exposed as any.
    """

    def __init__(self, panel: SitePanel) -> None:
        self._panel = panel
        self._cells: dict[str, dict[str, float]] = {}  # By site.

    def each(self, question: Any) -> dict[str, Any]:
        return self._panel.each(question)

    def total(self, question: Any) -> Any:
        if not hasattr(question, "design"):  # The checks for sites that disagree.
            return self._panel.total(question)
        if question.step != "counts":
            design = json.loads(question.design)
            own = {k: {"design": json.dumps(design | {"cells": v})} for k, v in self._cells.items()}
            return self._panel.total(question, own)
        parts = self._panel.parts(question)
        for names, reply in parts:
            counts = zip(question.so_far.cell_names, reply.sums["~ cells"][0].tolist(), strict=True)
            cells = dict(counts)
            self._cells |= dict.fromkeys(names, cells)
        return replace(reply, sums={k: sum(r.sums[k] for _, r in parts) for k in reply.sums})


def agree(
    panel: SitePanel, options: RunOptions, tell: Callable[[str], None]
) -> tuple[dict[str, Any], AnyPreparation]:
    """The preparation, and what run.json says of the data and the model."""
    spec = options.data
    preparation: AnyPreparation
    if spec.formula is None:
        preparation = agree_with(panel, spec)
    else:
        preparation = agree_on_formula(_GroupCells(panel) if panel.masked else panel, spec)
    rows, features = sum(preparation.rows.values()), preparation.width
    sizes = [counted(rows, "row"), counted(features, "feature"), counted(len(panel.names), "site")]
    notes = [f"{', '.join(sizes)}.", *preparation.notes]
    for line in (*notes, *(f"Warning: {warning}" for warning in preparation.warnings)):
        tell(line)
    classes = list(preparation.classes)
    return {
        "model": options.model_arguments(rows, **preparation.model_options),
        "classes": classes,
        "notes": [*notes, *preparation.warnings],
    }, preparation


def prepare(
    panel: SitePanel,
    preparation: AnyPreparation,
    record: dict[str, Any],
    tell: Callable[[str], None],
) -> dict[str, int]:
    """Have the sites prepare their rows, and note in `record` who takes part.

    Returns the training rows by site, or under masking their total under "".
    """
    _models.build(**record["model"])  # A bad setting is our error, and not each site's.
    if isinstance(preparation, FormulaPreparation):
        cells = len(preparation.design.cell_names)
    else:
        cells = cell_total(preparation)
    question = Prepare(
        # The sites need not learn each other's sizes.
        preparation=json.dumps(replace(preparation, rows={}).to_json()),
        model=json.dumps(record["model"]),
        classes=len(preparation.classes),
        cells=cells if panel.masked else 0,
    )
    return _confirm(panel, question, record, tell)


def weigh(
    panel: SitePanel, record: dict[str, Any], tell: Callable[[str], None], counted: bool
) -> None:
    """As `prepare`, where a package reads the data. Unless rows are `counted`, each site says 1."""
    question = Prepare(preparation="", model="", classes=0, cells=0)
    _confirm(panel, question, record, tell if counted else lambda line: None)
    if not counted:
        tell(f"Answering: {', '.join(panel.names)}.")
        record["clients"] = [{"name": name} for name in panel.names]


def _confirm(
    panel: SitePanel, question: Prepare, record: dict[str, Any], tell: Callable[[str], None]
) -> dict[str, int]:
    parts = panel.parts(question)
    panel.remember(question)
    rows = sum(counts.rows for _, counts in parts)
    groups = {
        name: {"group": json.dumps({"rows": counts.rows, "cells": counts.cells.tolist()})}
        for names, counts in parts
        if counts.cells is not None
        for name in names
    }
    confirm = Confirm(sites=len(panel.names), rows=rows)
    for name, remarks in panel.singly(confirm, groups).items():
        for line in (f"Site {name!r}: {remark}" for remark in json.loads(remarks.warnings)):
            tell(f"Warning: {line}")
            record["notes"] += [line] * (line not in record["notes"])
    panel.remember(confirm, groups)
    if panel.masked:
        tell(f"Answering under masks: {', '.join(panel.names)} ({counted(rows, 'row')} in all).")
        record["clients"] = [{"name": name} for name in panel.names]
        return {"": rows}
    sizes = {name: counts.rows for (name,), counts in parts}
    tell("Answering: " + ", ".join(f"{k} ({counted(v, 'row')})" for k, v in sizes.items()) + ".")
    record["clients"] = [
        {"name": name, "rows": counts.rows}
        | ({"labels": counts.labels.astype(int).tolist()} if question.classes else {})
        for (name,), counts in parts
    ]
    return sizes
