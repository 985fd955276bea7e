"""Separation: a direction in which the loss falls for ever, so that no finite answer exists.

A solver runs out along it until the gradient is too small to see, and looks as if it had converged.
By then the curvature in that direction has all but vanished. So the candidates are x's parts in the
directions that have lost most of theirs, and one is confirmed if a far step along it costs nothing.
"""

from dataclasses import dataclass

import numpy as np

from fedroot._types import Array
from fedroot._wire import ProbeRays, SumCurvatures
from fedroot.strategies import Federation

_MOST_UNKNOWNS = 3_000
_LOST = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6)  # Shares of the first curvature that count as vanished.
_FAR = 3.0  # A step is so many times the way already gone, or at least so many units of score.
_FREE = 1e-3  # The rise in the log-likelihood of all rows that counts as nothing.


@dataclass(frozen=True)
class Separation:
    direction: Array
    complete: bool  # Whether all of x runs away, and not only some of its terms.


def find_separation(federation: Federation, x: Array, rows: int) -> Separation | None:
    if x.size > _MOST_UNKNOWNS:
        return None
    total = federation.total(SumCurvatures(x=x))
    start, end = total.at_start / federation.n, total.at_end / federation.n
    # Coordinates in which the first curvature is the identity. Aliased directions drop out.
    units = np.sqrt(np.maximum(start.diagonal(), 1e-300))
    sizes, axes = np.linalg.eigh(start / np.outer(units, units))
    sizes, axes = sizes[seen := sizes > 1e-12 * sizes[-1]], axes[:, seen]
    out, back = axes / np.sqrt(sizes) / units[:, None], (axes * np.sqrt(sizes)).T * units
    shares, directions = np.linalg.eigh(out.T @ end @ out)
    parts = directions.T @ back @ x
    counts = {int((shares < lost).sum()) for lost in _LOST} - {0}
    if not counts:
        return None
    counts |= {*range(1, min(max(counts), 8)), len(shares)}
    tried = [k for k in sorted(counts, reverse=True) if parts[:k].any()]
    lengths = [_FAR * max(1, 1 / float(np.linalg.norm(parts[:k]))) for k in tried]
    steps = [t * out @ directions[:, :k] @ parts[:k] for k, t in zip(tried, lengths, strict=True)]
    if not steps:
        return None
    rises = federation.total(ProbeRays(x=x, steps=np.array(steps))).rises * rows / federation.n
    for count, step, rise in zip(tried, steps, rises, strict=True):
        if rise < _FREE:
            return Separation(step, count == len(shares) and bool(shares[-1] < _LOST[0]))
    return None


def describe(names: list[str], shares: Array) -> str:
    """The warning. `shares` tells how far each named column's part of the score runs away."""
    from fedroot.data import listing

    order = np.argsort(-shares, kind="stable")
    chief = dict.fromkeys(names[j] for j in order if shares[j] >= 0.25 * shares.max())
    return (
        f"Separation: some outcomes are predicted perfectly by {listing(chief) or 'the intercept'}"
        ", so no finite answer exists, and more rounds would only make such a weight larger. "
        "Leave the term out, merge rare categories, or add a penalty with --l2."
    )
