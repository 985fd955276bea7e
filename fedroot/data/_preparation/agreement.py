"""The server's half of preparing data: one preparation from every site's summary."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot.data import _limits as limits
from fedroot.data._preparation.disagreement import compare_sites
from fedroot.data._preparation.features import agree_on_sparse, agree_on_table
from fedroot.data._preparation.index_base import pool_index_use
from fedroot.data._preparation.labels import agree_on_classes
from fedroot.data._preparation.layouts import SparseLayout, TableLayout
from fedroot.data._preparation.magnitudes import Magnitude
from fedroot.data._preparation.preparation import Preparation
from fedroot.data._preparation.summary import FORMAT
from fedroot.data._spec import DataSpec, Declaration
from fedroot.data._tables import find_columns, names_to_drop, no_such_column
from fedroot.data._text import fold, quote

_SCALINGS = {
    ("standard", "table"): "Scaled each numeric column to mean 0 and standard deviation 1.",
    ("standard", "sparse"): "Scaled each feature to standard deviation 1, without centring.",
    ("unit-rows", "table"): "Scaled each row to length 1.",
    ("unit-rows", "sparse"): "Scaled each row to length 1.",
}


def agree(summaries: Mapping[str, dict[str, Any]], spec: DataSpec) -> Preparation:
    """The preparation for these sites, whatever their order. A site that does not fit is named."""
    for name, summary in summaries.items():
        if summary.get("format") != FORMAT:
            raise InputError(
                f"Site {quote(name)} sent a summary of format {summary.get('format')}, not "
                f"{FORMAT}. Install the same version of fedroot everywhere."
            )
    ordered = dict(sorted(summaries.items()))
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
    problem, classes = agree_on_classes(targets, spec, notes, warnings)
    rows, scale = sum(site["rows"] for site in sites.values()), first["scale"]
    parts = {where: site["features"] for where, site in sites.items()}
    layout: TableLayout | SparseLayout
    magnitudes: dict[str, Magnitude] = {}
    standard, index_use = scale == "standard", []
    if (kind := first["features"]["kind"]) == "table":
        kinds = {column: values[0] for option, column, values in declarations if option == "kind"}
        layout, magnitudes = agree_on_table(
            parts, rows, standard, kinds, spec.conventions, notes, warnings
        )
    else:
        layout = agree_on_sparse(parts, rows, standard)
        index_use = pool_index_use([part["use"] for part in parts.values()])
    if not classes:
        logs = np.sum([target["logs"] for target in targets.values()], axis=0)
        magnitudes[first["target"]["name"]] = Magnitude.of_sums(*logs.tolist())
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
        rows={name: summary["rows"] for name, summary in ordered.items()},
        site_column=spec.site_column,
        header=first["header"],
        named=first["named"],
        conventions=spec.conventions,
        declarations=declarations,
        magnitudes=magnitudes,
        index_use=index_use,
        notes=notes,
    )
    return replace(preparation, warnings=warnings + compare_sites(ordered, preparation))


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
