"""What a site knows of its rows, and the words of it that it tells.

The summary stays at the site, which answers the agreement's questions from it. Its `outline` goes
to the server. That lists no row or path, nor the values of a numeric feature, nor those of a column
whose words do not repeat, such as identifiers and free text.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot._types import Array
from fedroot.data._preparation.categories import IDENTIFIER, MANY, summarise_words
from fedroot.data._preparation.codes import columns_with_codes
from fedroot.data._preparation.index_base import index_use
from fedroot.data._preparation.labels import summarise_target
from fedroot.data._preparation.magnitudes import log_sums
from fedroot.data._rows import Rows
from fedroot.data._text import fold, listing, quote

FORMAT = 2
Summary = Mapping[str, Any]
# Quoted text, which is kept, or else a number or a list of them, perhaps with a noun after it.
_NUMBERS = re.compile(
    r"""(?<!\w)('[^']*'|"[^"]*")|(?<![\w.+-])\d+(?:, ?\d+)*(?: and [\d,]+ more)?(?![\w-]|\.\w)"""
    r"(?: (row|cell|line|value|number|word)s?\b)?"
)


def summarise(
    rows: Rows,
    *,
    discreet: bool = True,
    fewest: int = 1,
    withheld: Iterable[str] = (),
    masked: bool = False,
) -> dict[str, Any]:
    """A JSON-able summary of one site's rows, for `agree`.

    The site names no category or class that has fewer than `fewest` rows behind it. Unless its
    numbers will be `masked`, it gives no count or mean of fewer either. Of a `withheld` column it
    gives only the name. Unless `discreet`, it tells the file's path, and names rare words too,
    which may be common over all sites.
    """
    everything, rows = rows.names or [], withhold(rows, withheld)
    path = rows.source.origin
    file, least = PurePath(path).name, 1 if masked else fewest
    if rows.names is None:
        features = _sparse(rows, least)
    else:
        features = _table(rows, rows.names, least)
        features["words"] = [
            {"column": j}
            | summarise_words(
                path, rows.names[j], words, discreet=discreet, fewest=fewest, masked=masked
            )
            for j, words in rows.words.items()
            if words.spellings
        ]
        features["withheld"] = sorted(set(everything) - set(rows.names))

    warnings = list(rows.source.warnings)
    if rows.names is not None and least > 1:
        filled = (~np.isnan(rows.numbers)).sum(axis=0)
        if scarce := [rows.names[j] for j in np.flatnonzero((filled > 0) & (filled < least))]:
            warnings.append(
                f"{path} has too few numbers in {listing(scarce)} to tell their mean. The means "
                "leave them out, so the answer differs from the pooled one."
            )

    def remarks(lines: list[str]) -> list[str]:
        return [line.replace(path, file) for line in lines] if discreet else lines

    return {
        "format": FORMAT,
        "file": file,
        "masked": masked,
        "rows": len(rows),
        "scale": rows.scale,
        "header": rows.header,
        "named": rows.named,
        "target": summarise_target(rows, discreet=discreet, fewest=fewest, masked=masked)
        | _target(rows, least),
        "features": features,
        "notes": remarks(rows.source.notes),
        "warnings": remarks(warnings),
    }


def outline(summary: Summary) -> dict[str, Any]:
    """What a site says in words, with no count or moment. Its remarks have none under masking."""
    part, target = summary["features"], summary["target"]
    features = _picked(part, "kind", "first", "end", "names", "withheld", "identifiers")
    if part["kind"] == "table":
        features["numeric"] = np.flatnonzero(part["counts"]).tolist()
        features["words"] = [_picked(w, "column", "free", "spellings") for w in part["words"]]
    remarks = _picked(summary, "notes", "warnings")
    if summary["masked"]:
        remarks = {kind: list(map(without_numbers, lines)) for kind, lines in remarks.items()}
    kinds = {kind: bool(target[kind]) for kind in ("numbers", "words")}
    return _picked(summary, "format", "file", "masked", "scale", "header", "named") | {
        "target": _picked(target, "name", "first", "labels", "order") | kinds,
        "features": features,
        **remarks,
    }


def _picked(fields: Summary, *keys: str) -> dict[str, Any]:
    return {key: fields[key] for key in keys if key in fields}


def without_numbers(remark: str) -> str:
    """The remark with no count and no line number, as in "dropped some rows (line …)"."""
    return _NUMBERS.sub(lambda m: m[1] or (f"some {m[2]}s" if m[2] else "…"), remark)


def withhold(rows: Rows, columns: Iterable[str]) -> Rows:
    """The rows without those columns, so that no summary or preparation can use them."""
    keys = set(map(fold, columns))
    if rows.target and fold(rows.target.name) in keys:
        raise InputError(f"The site withholds {quote(rows.target.name)}, which is the target.")
    if rows.names is None or not keys:
        return rows
    kept = [j for j, name in enumerate(rows.names) if fold(name) not in keys]
    hidden = [f", column {quote(name)}:" for name in rows.names if fold(name) in keys]

    def others(remarks: list[str]) -> list[str]:
        return [line for line in remarks if not any(place in line for place in hidden)]

    source = rows.source
    return replace(
        rows,
        source=replace(source, notes=others(source.notes), warnings=others(source.warnings)),
        numbers=rows.numbers[:, kept],
        names=[rows.names[j] for j in kept],
        words={k: rows.words[j] for k, j in enumerate(kept) if j in rows.words},
    )


def _has_percents(rows: Rows, name: str, numbers: Array) -> bool:
    """Whether most of the column's numbers are written with a percent sign."""
    return name in rows.percents and bool(
        2 * rows.percents[name].sum() > np.isfinite(numbers).sum()
    )


def _target(rows: Rows, fewest: int) -> dict[str, Any]:
    """What the checks of a numeric column need to know of the target."""
    assert rows.target is not None
    numbers = rows.target.numbers[:, None]
    logs = log_sums(numbers)[:, 0]
    return {
        "logs": (logs * (logs[0] >= max(3, fewest))).tolist(),
        "percent": _has_percents(rows, rows.target.name, numbers),
        "codes": [code for _, code in columns_with_codes(numbers)],
    }


def _moments(column: Any, values: Array, width: int) -> tuple[Array, Any]:
    """Each column's mean and sum of squared deviations, from its listed values."""
    counts, means = np.bincount(column, minlength=width).clip(1), np.zeros(width)
    for _ in range(2):  # the second pass takes out the rounding of the first
        means += np.bincount(column, values - means[column], width) / counts
    return means, np.bincount(column, (values - means[column]) ** 2, width)


def _sparse(rows: Rows, fewest: int) -> dict[str, Any]:
    """The width, and for standard scaling the moments of each feature's stored values."""
    X = rows.numbers
    summary = {"kind": "sparse", "first": rows.first_index, "end": X.shape[1]}
    summary["use"] = index_use(rows)
    if rows.scale != "standard":
        return summary
    indexes, column, counts = np.unique(X.indices, return_inverse=True, return_counts=True)
    means, squares = _moments(column, X.data, len(indexes))
    lists = {"indexes": indexes, "counts": counts, "means": means, "squares": squares}
    return summary | {key: values[counts >= fewest].tolist() for key, values in lists.items()}


def _table(rows: Rows, names: list[str], fewest: int) -> dict[str, Any]:
    # One memory layout, so that the sums round alike however the rows were gathered.
    numbers = np.asfortranarray(rows.numbers)
    logs = log_sums(numbers)
    filled = ~np.isnan(numbers)
    filled &= filled.sum(axis=0) >= fewest
    counts = filled.sum(axis=0)
    means = numbers.sum(axis=0, where=filled) / np.maximum(counts, 1)
    deviations = numbers - means
    means += deviations.sum(axis=0, where=filled) / np.maximum(counts, 1)  # the sum's rounding
    np.subtract(numbers, means, out=deviations)
    squares = np.square(deviations, out=deviations).sum(axis=0, where=filled)
    return {
        "kind": "table",
        "names": names,
        "counts": counts.tolist(),
        "means": means.tolist(),
        "squares": squares.tolist(),
        "logs": (logs * (logs[0] >= fewest)).tolist(),
        "percents": [j for j, name in enumerate(names) if _has_percents(rows, name, numbers[:, j])],
        "codes": [list(found) for found in columns_with_codes(numbers)],
        "identifiers": [
            j
            for j in np.flatnonzero((counts == len(rows)) & (counts >= 5)).tolist()
            if _numbers_identify(names[j], numbers[:, j])
        ],
    }


def _numbers_identify(name: str, values: Array) -> bool:
    """Whole numbers under a name such as `id`, or all different and in order or nearly gapless."""
    called_so = IDENTIFIER.search(name) is not None
    if not called_so and len(set(values[:MANY].tolist())) < MANY:
        return False
    if (values != np.round(values)).any():
        return False
    distinct = len(np.unique(values))
    if called_so:
        return distinct > min(MANY, len(values) - 1)
    running = np.ptp(values) < 2 * len(values) or (np.diff(values) > 0).all()
    return bool(distinct == len(values) and running)
