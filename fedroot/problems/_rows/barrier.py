"""A piecewise linear loss as a primal-dual interior-point method sees it.

The loss is a straight line plus, for each kink, half its jump times |r|, where r = z − kink. That
is the largest w·r over −1 ≤ w ≤ 1. A logarithmic barrier of width μ on w rounds the kink, so that
the slope is r/s with s = μ + √(μ² + r²). Newton's method on s·w = r, with w as an unknown of its
own, gives the curvature (1 − w·ds/dr)/s. This stays large for a row whose w has yet to follow its
r, so that no row is overlooked when the width falls.

Huber's loss is the largest δ·(w·r − δw²/2), so the same serves for it with r − δw for r.
"""

from typing import NamedTuple

import numpy as np

from fedroot._types import Array
from fedroot.problems._rows.piecewise import PiecewiseTotal
from fedroot.problems._rows.totals import ScoreTotal, Total

# In one step, w keeps at least this share of its distance to each bound.
_KEPT = 0.1
# Relative to the scores. With sharper corners, rounding would swamp all other curvature.
_LEAST_WIDTH = 1e-10


class Kinks(NamedTuple):
    """Some terms |r|, rounded. Each array has one entry for each."""

    slopes: Array
    rates: Array  # The curvature.
    slacks: Array  # |r| − w·r, the duality gap.
    gaps: Array  # The same, plus a charge for a w that had to be clipped.
    duals: Array  # For the next call, in four rows: w, and the line by which it follows r.


def round_kinks(
    r: Array,
    shares: Array,
    size: float,
    width: float | None,
    duals: Array | None,
    delta: float = 0.0,
) -> Kinks:
    """Linearise at r, which is a difference of terms of this `size`. The `shares` sum to 1.

    Without a width, one is taken from the distances to the kinks.
    """
    distance = float(shares @ np.abs(r))
    w = wanted = np.zeros_like(r)
    if duals is not None:
        w, before, slope, rate = duals
        wanted = slope + rate * (r - before)
        w = np.clip(wanted, _KEPT * (1 + w) - 1, 1 - _KEPT * (1 - w))
    # A δ bounds the curvature itself.
    floor = 1e-16 * delta if delta else _LEAST_WIDTH * distance + 1e-13 * size
    width = max(distance / 3 if width is None else width, floor) or 1.0
    rest = r - delta * w
    root = np.hypot(width, rest)
    s, fall, slack = width + root, 1 - w * rest / root, np.abs(rest) - w * rest
    slope, rate = (rest + delta * fall * w) / (s + delta * fall), fall / (s + delta * fall)
    # The server's point balances the wanted w. As far as that is out of bounds, it proves nothing.
    infeasible = np.maximum(np.abs(wanted) - 1, 0) * distance
    return Kinks(slope, rate, slack, slack + infeasible, np.array([w, r, slope, rate]))


class Barrier(NamedTuple):
    """A loss at some scores, with its kinks rounded."""

    slopes: Array
    curvature: Array
    total: float
    slack: float  # The rows' mean duality gap, in the units of a score.
    gap: float  # In the units of the loss, and summed.
    duals: Array


def can_round(loss: Total) -> bool:
    return isinstance(loss, PiecewiseTotal) or hasattr(getattr(loss, "loss", None), "_corner")


def round_loss(loss: ScoreTotal, z: Array, width: float | None, duals: Array | None) -> Barrier:
    if isinstance(loss, PiecewiseTotal):
        pieces, r, delta = loss.piece_slopes, z - loss.kinks, 0.0
    else:
        delta = loss.loss._corner  # type: ignore[attr-defined]
        pieces, r = np.outer([-delta, delta], np.ones_like(z)), (loss.shifted(z) - loss.y)[None]
    halves = loss.weighted(np.diff(pieces, axis=0) / 2)
    shares = halves.ravel() / (halves.sum() or 1.0)
    kinks = round_kinks(r.ravel(), shares, float(np.abs(z).max()), width, duals, delta)

    def by_row(terms: Array) -> Array:
        return np.sum(halves * terms.reshape(halves.shape), axis=0)

    return Barrier(
        slopes=loss.weighted((pieces[0] + pieces[-1]) / 2) + by_row(kinks.slopes),
        curvature=by_row(kinks.rates),
        total=loss.total(z) - float(halves.ravel() @ kinks.slacks),
        slack=float(shares @ kinks.slacks),
        gap=float(halves.ravel() @ kinks.gaps),
        duals=kinks.duals,
    )
