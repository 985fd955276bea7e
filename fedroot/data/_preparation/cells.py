"""Finding the features and classes that set only a few rows apart.

A feature does so if all rows but a few have the same value in it. The values that many rows share
are those of an indicator, of a code such as 1 or 2, and the mean that fills empty cells.
"""

import numpy as np

from fedroot._types import Array
from fedroot.data._preparation.preparation import Preparation
from fedroot.data._rows import Shard


def _shared_values(preparation: Preparation) -> Array:
    """The values that are counted, after scaling: a row for each, and a column for a feature."""
    centres, spreads = preparation.layout.scaling()
    if not (columns := getattr(preparation.layout, "columns", None)):
        return np.zeros((1, len(centres)))
    means = [(c.mean or 0.0) * (k == 0) for c in columns for k in range(len(c.features))]
    return (np.array([0 * centres, 0 * centres + 1, 0 * centres + 2, means]) - centres) / spreads


def cell_total(preparation: Preparation) -> int:
    """How many numbers `cell_counts` gives."""
    return _shared_values(preparation).size + len(preparation.classes)


def cell_counts(preparation: Preparation, shard: Shard) -> Array:
    """How many rows differ from each of the `_shared_values`, then how many each class has."""
    X, values = shard.X, _shared_values(preparation)
    if isinstance(X, np.ndarray):
        counts = [(value != X).sum(axis=0) for value in values]
    else:
        width, stored = X.shape[1], np.bincount(X.indices, minlength=X.shape[1])
        counts = [
            np.bincount(X.indices, X.data != value[X.indices], width)
            + (X.shape[0] - stored) * (value != 0)
            for value in values
        ]
    if classes := len(preparation.classes):
        counts.append(np.bincount(shard.y.astype(int), minlength=classes))
    return np.concatenate(counts).astype(float)


def small_cells(preparation: Preparation, counts: Array, fewest: int) -> list[str]:
    """The features and classes with some rows, but fewer than `fewest`, by summed `cell_counts`."""
    small = (counts > 0.5) & (counts < fewest - 0.5)
    width, classes = preparation.layout.width, preparation.classes
    end = len(counts) - len(classes)
    features = np.flatnonzero(small[:end].reshape(-1, width).any(axis=0))
    labels = [f"{preparation.target}={classes[k]}" for k in np.flatnonzero(small[end:])]
    return [preparation.features[j] for j in features] + labels
