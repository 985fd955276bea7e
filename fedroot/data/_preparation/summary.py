"""What a site tells the server about its rows: counts, means, spreads and category names.

No row or path is listed, nor the values of a numeric feature, nor those of a column whose words
do not repeat, such as identifiers and free text.
"""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot._types import Array
from fedroot.data._preparation.categories import IDENTIFIER, MANY, summarise_words
from fedroot.data._preparation.codes import columns_with_codes
from fedroot.data._preparation.features import moments
from fedroot.data._preparation.index_base import index_use
from fedroot.data._preparation.labels import summarise_target
from fedroot.data._preparation.magnitudes import log_sums
from fedroot.data._rows import Rows
from fedroot.data._text import fold, quote

FORMAT = 2


def summarise(
    rows: Rows, *, discreet: bool = True, fewest: int = 1, withheld: Iterable[str] = ()
) -> dict[str, Any]:
    """A JSON-able summary of one site's rows, for `agree`.

    It names no category or class, and gives no mean, that has fewer than `fewest` rows behind it.
    Of a `withheld` column it gives only the name. Unless `discreet`, it has the file's path, and
    names rare words too, which may be common over all sites.
    """
    everything, rows = rows.names or [], withhold(rows, withheld)
    path = rows.source.origin
    file = PurePath(path).name
    if rows.names is None:
        features = _sparse(rows, fewest)
    else:
        features = _table(rows, rows.names, discreet, fewest)
        features["withheld"] = sorted(set(everything) - set(rows.names))

    def remarks(lines: list[str]) -> list[str]:
        return [line.replace(path, file) for line in lines] if discreet else lines

    return {
        "format": FORMAT,
        "file": file,
        "rows": len(rows),
        "scale": rows.scale,
        "header": rows.header,
        "named": rows.named,
        "target": summarise_target(rows, discreet=discreet, fewest=fewest) | _target(rows, fewest),
        "features": features,
        "notes": remarks(rows.source.notes),
        "warnings": remarks(rows.source.warnings),
    }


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


def _sparse(rows: Rows, fewest: int) -> dict[str, Any]:
    """The width, and for standard scaling the moments of each feature's stored values."""
    X = rows.numbers
    summary = {"kind": "sparse", "first": rows.first_index, "end": X.shape[1]}
    summary["use"] = index_use(rows)
    if rows.scale != "standard":
        return summary
    indexes, column, counts = np.unique(X.indices, return_inverse=True, return_counts=True)
    _, means, squares = moments(column, X.data, np.ones(len(column)), len(indexes))
    lists = {"indexes": indexes, "counts": counts, "means": means, "squares": squares}
    return summary | {key: values[counts >= fewest].tolist() for key, values in lists.items()}


def _table(rows: Rows, names: list[str], discreet: bool, fewest: int) -> dict[str, Any]:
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
        "words": [
            {"column": j}
            | summarise_words(rows.source.origin, names[j], words, discreet=discreet, fewest=fewest)
            for j, words in rows.words.items()
            if words.spellings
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
