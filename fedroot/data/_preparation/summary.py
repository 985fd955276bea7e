"""What a site tells the server about its rows: counts, means, spreads and category names.

No row is listed, nor the values of a numeric feature, nor those of a column whose words do not
repeat, such as identifiers and free text.
"""

from pathlib import PurePath
from typing import Any

import numpy as np

from fedroot._types import Array
from fedroot.data._preparation.categories import IDENTIFIER, MANY, summarise_words
from fedroot.data._preparation.features import moments
from fedroot.data._preparation.labels import summarise_target
from fedroot.data._rows import Rows

FORMAT = 1


def summarise(rows: Rows, *, discreet: bool = True) -> dict[str, Any]:
    """A JSON-able summary of one site's rows, for `agree`.

    Unless `discreet`, it names rare words too, which may be common over all sites.
    """
    return {
        "format": FORMAT,
        "file": PurePath(rows.source.origin).name,
        "rows": len(rows),
        "scale": rows.scale,
        "header": rows.header,
        "named": rows.named,
        "target": summarise_target(rows),
        "features": _sparse(rows) if rows.names is None else _table(rows, rows.names, discreet),
        "notes": rows.source.notes,
        "warnings": rows.source.warnings,
    }


def _sparse(rows: Rows) -> dict[str, Any]:
    """The width, and for standard scaling the moments of each feature's stored values."""
    X = rows.numbers
    summary = {"kind": "sparse", "first": rows.first_index, "end": X.shape[1]}
    if rows.scale != "standard":
        return summary
    indexes, column, counts = np.unique(X.indices, return_inverse=True, return_counts=True)
    _, means, squares = moments(column, X.data, np.ones(len(column)), len(indexes))
    return summary | {
        "indexes": indexes.tolist(),
        "counts": counts.tolist(),
        "means": means.tolist(),
        "squares": squares.tolist(),
    }


def _table(rows: Rows, names: list[str], discreet: bool) -> dict[str, Any]:
    # One memory layout, so that the sums round alike however the rows were gathered.
    numbers = np.asfortranarray(rows.numbers)
    filled = ~np.isnan(numbers)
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
        "identifiers": [
            j
            for j in np.flatnonzero((counts == len(rows)) & (counts >= 5)).tolist()
            if _numbers_identify(names[j], numbers[:, j])
        ],
        "words": [
            {"column": j, **summarise_words(rows.source.origin, names[j], words, discreet=discreet)}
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
