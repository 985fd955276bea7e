"""The server's half of preparing data: one preparation from the sites' words and sums."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot.data import _limits as limits
from fedroot.data._preparation.disagreement import compared_part
from fedroot.data._preparation.features import (
    Columns,
    agree_on_table,
    pool_moments,
    pool_words,
    scale_sparse,
)
from fedroot.data._preparation.index_base import index_shares
from fedroot.data._preparation.labels import agree_on_classes
from fedroot.data._preparation.layouts import SparseLayout, TableLayout
from fedroot.data._preparation.magnitudes import Magnitude
from fedroot.data._preparation.preparation import Preparation
from fedroot.data._preparation.questions import (
    CompareFigures,
    CountCells,
    LocalPanel,
    Outline,
    Panel,
    SumFigures,
)
from fedroot.data._preparation.summary import FORMAT, Summary
from fedroot.data._spec import DataSpec, Declaration
from fedroot.data._tables import find_columns, names_to_drop, no_such_column
from fedroot.data._text import fold, listing, quote

_SCALINGS = {
    ("standard", "table"): "Scaled each numeric column to mean 0 and standard deviation 1.",
    ("standard", "sparse"): "Scaled each feature to standard deviation 1, without centring.",
    ("unit-rows", "table"): "Scaled each row to length 1.",
    ("unit-rows", "sparse"): "Scaled each row to length 1.",
}


def agree(summaries: Mapping[str, Summary], spec: DataSpec) -> Preparation:
    """The preparation for sites whose summaries are at hand, whatever their order."""
    preparation = agree_with(LocalPanel(summaries), spec)
    return replace(preparation, rows={name: summaries[name]["rows"] for name in sorted(summaries)})


def agree_with(panel: Panel, spec: DataSpec) -> Preparation:
    """The preparation from the sites' words and sums. A site that does not fit is named."""
    ordered = dict(sorted(panel.each(Outline()).items()))
    for name, summary in ordered.items():
        if summary.get("format") != FORMAT:
            raise InputError(
                f"Site {quote(name)} sent a summary of format {summary.get('format')}, not "
                f"{FORMAT}. Install the same version of fedroot everywhere."
            )
    sites = {
        f"{s['file']} (site {quote(name)})" if name else s["file"]: s for name, s in ordered.items()
    }
    origin, first = next(iter(sites.items()))
    _check_alike(sites)
    for name in names_to_drop(first["header"], spec.drop):
        if not any(find_columns(site["header"], name) for site in sites.values()):
            raise no_such_column(origin, first["header"], name, "--drop")
    declarations = [_by_name(declared, sites) for declared in spec.declarations()]
    notes, warnings = (
        list(dict.fromkeys(line for site in sites.values() for line in site[kind]))
        for kind in ("notes", "warnings")
    )
    targets = {where: site["target"] for where, site in sites.items()}
    parts = {where: site["features"] for where, site in sites.items()}
    kind, scale, masked = first["features"]["kind"], first["scale"], first["masked"]
    standard, matched = scale == "standard", Columns(parts)
    labels = list(dict.fromkeys(label for t in targets.values() for label in t["labels"] or ()))
    # Sparse indexes count from 0 if any site has index 0, and else from 1.
    start = min(part.get("first", 0) for part in parts.values())
    end = max(part.get("end", 0) for part in parts.values())
    limits.check("features", end - start, origin)
    vocabulary = {"keys": matched.keys, "spellings": matched.spellings, "labels": labels}
    vocabulary |= {"width": len(matched.keys) + end * standard, "end": end}
    cells = panel.total(CountCells(vocabulary=json.dumps(vocabulary)))
    pairs = [(label, round(count)) for label, count in zip(labels, cells.labels, strict=True)]
    total = {"words": cells.target_words, "numbers": cells.target_numbers}
    problem, classes = agree_on_classes(targets, pairs, total, spec, notes, warnings)
    layout: TableLayout | SparseLayout
    magnitudes: dict[str, Magnitude] = {}
    if kind == "table":
        kinds = {column: values[0] for option, column, values in declarations if option == "kind"}
        sizes = cells.logs[1] / cells.logs[0].clip(1) / np.log(2) if masked else None
        moments = pool_moments(panel, matched.keys, cells.numbers, sizes)
        texts = pool_words(parts, matched, cells, masked)
        layout, magnitudes = agree_on_table(
            parts,
            matched,
            cells,
            texts,
            moments,
            standard,
            kinds,
            spec.conventions,
            notes,
            warnings,
        )
    else:
        layout = SparseLayout(start, end)
        if standard:
            moments = pool_moments(panel, [], cells.numbers, np.zeros(end) if masked else None)
            layout = scale_sparse(layout, cells, *moments)
    if not classes:
        magnitudes[first["target"]["name"]] = Magnitude.of_sums(*cells.target_logs.tolist())
    if layout.width < 1:
        raise InputError(
            f"{origin} has no feature to learn from: all are empty, identifiers or free text."
        )
    limits.check("features", layout.width, origin, "Leave out some columns with --drop.")
    limits.check("weights", layout.width * len(classes), origin, "Use fewer classes or features.")
    if scale != "none":
        notes.append(_SCALINGS[scale, kind])
    preparation = Preparation(
        problem,
        first["target"]["name"],
        classes,
        scale,
        layout,
        rows={"": cells.rows},
        site_column=spec.site_column,
        header=first["header"],
        named=first["named"],
        conventions=spec.conventions,
        declarations=declarations,
        magnitudes=magnitudes,
        index_use=index_shares(cells.index_use) if kind == "sparse" and start == 0 else [],
        notes=notes,
    )
    return replace(preparation, warnings=warnings + _disagreements(panel, preparation, origin))


def _disagreements(panel: Panel, preparation: Preparation, origin: str) -> list[str]:
    """What each site finds beside the pooled figures. Like findings are joined."""
    agreed = json.dumps(compared_part(preparation).to_json())
    pooled = vars(panel.total(SumFigures(preparation=agreed)))
    found: dict[str, list[str]] = {}
    for name, lines in sorted(
        panel.each(CompareFigures(preparation=agreed, pooled=pooled)).items()
    ):
        for line in lines:
            found.setdefault(line, []).append(name)
    return [
        f"{origin}: {line}" if at == [""] else f"Site{'s' * (len(at) > 1)} {listing(at)}: {line}"
        for line, at in found.items()
    ]


def _by_name(declared: Declaration, sites: Mapping[str, dict[str, Any]]) -> Declaration:
    """The declaration with its column's own name, by which a new file's column is found."""
    if not declared.column:
        return declared
    for site in sites.values():
        for j in find_columns(site["header"], declared.column):
            return declared._replace(column=site["header"][j])
    origin, first = next(iter(sites.items()))
    raise no_such_column(origin, first["header"], declared.column, f"--{declared.option}")


def _check_alike(sites: Mapping[str, dict[str, Any]]) -> None:
    def traits(site: dict[str, Any]) -> list[tuple[str, str]]:
        table = site["features"]["kind"] == "table"
        return [
            ("a table" if table else "sparse rows", "Use one kind of file."),
            ("a header" if site["named"] else "no header", "Give every file a header."),
            (f"the target {quote(fold(site['target']['name']))}", "Give --target."),
            (f"the default scaling {site['scale']}", "Give --scale."),
        ]

    (origin, first), *others = sites.items()
    for where, site in others:
        for (its, remedy), (expected, _) in zip(traits(site), traits(first), strict=True):
            if its != expected:
                raise InputError(f"{where} has {its}, but {origin} has {expected}. {remedy}")
