"""The area under the ROC curve, from rows at hand or from counts that sites add up."""

from typing import Any

import numpy as np

from fedroot._types import Array

# The bins are even in asinh(log-odds), so they are finest around a probability of one half.
AUC_BINS = 8192
_REACH = np.arcsinh(37.0)


def log_odds(probabilities: Array) -> Array:
    """Of the second of two classes."""
    logs = np.log(np.maximum(probabilities, 1e-300))
    return logs[:, 1] - logs[:, 0]


def auc_counts(probabilities: Array, y: Any) -> Array:
    """The rows of each class in each bin of the predicted odds, with the shape (2, AUC_BINS)."""
    places = (np.arcsinh(log_odds(probabilities)) / _REACH + 1) / 2 * AUC_BINS
    return _counts(np.clip(places, 0, AUC_BINS - 1).astype(int), y, AUC_BINS)


def exact_auc(probabilities: Array, y: Any) -> float | None:
    values, places = np.unique(log_odds(probabilities), return_inverse=True)
    return auc_of(_counts(places, y, len(values)))


def auc_of(counts: Array) -> float | None:
    """None if a class has no row. Two rows in one bin count as a tie."""
    negative, positive = counts
    pairs = negative.sum() * positive.sum()
    return float(positive @ (np.cumsum(negative) - negative / 2) / pairs) if pairs else None


def _counts(places: Any, y: Any, size: int) -> Array:
    return np.array([np.bincount(places[y == k], minlength=size) for k in (0, 1)], dtype=float)
