"""A piecewise linear loss as a primal-dual interior-point method sees it.

The loss is a straight line plus, for each kink, half its jump times |r|, where r = z − kink. That
is the largest w·r over −1 ≤ w ≤ 1. A logarithmic barrier of width μ on w rounds the kink, so that
the slope is r/s with s = μ + √(μ² + r²). Newton's method on s·w = r, with w as an unknown of its
own, gives the curvature (1 − w·ds/dr)/s. This stays large for a row whose w has yet to follow its
r, so that no row is overlooked when the width falls.
"""

from dataclasses import dataclass

import numpy as np

from fedroot._types import Array
from fedroot.problems._rows.piecewise import PiecewiseTotal

# In one step, w keeps at least this share of its distance to each bound.
_KEPT = 0.1
# Relative to the scores. With sharper corners, rounding would swamp all other curvature.
_LEAST_WIDTH = 1e-10


@dataclass(frozen=True)
class Barrier:
    """The rounded loss at some scores."""

    slopes: Array
    curvature: Array
    total: float  # Of the rounded loss.
    slack: float  # The rows' mean of |r| − w·r, which is the duality gap in the units of a score.
    gap: float  # The duality gap, summed over the rows.
    duals: Array  # For the next call: w, and the line by which it follows r.


def barrier(loss: PiecewiseTotal, z: Array, width: float | None, duals: Array | None) -> Barrier:
    """Linearise at the scores z. Without a width, one is taken from the distances to the kinks."""
    pieces = loss.piece_slopes
    halves, r = loss.weighted(np.diff(pieces, axis=0) / 2), z - loss.kinks
    shares = halves / (halves.sum() or 1.0)
    distance = float(np.vdot(shares, np.abs(r)))
    w = wanted = np.zeros_like(r)
    if duals is not None:
        w, before, slope, rate = duals
        wanted = slope + rate * (r - before)
        w = np.clip(wanted, _KEPT * (1 + w) - 1, 1 - _KEPT * (1 - w))
    floor = _LEAST_WIDTH * distance + 1e-14 * float(np.abs(z).max())
    width = max(distance / 3 if width is None else width, floor) or 1.0
    root = np.hypot(width, r)
    s = width + root
    slope, rate = r / s, (1 - w * r / root) / s
    slack = np.abs(r) - w * r
    # The server's point balances the wanted w. As far as that is out of bounds, it proves nothing.
    infeasible = np.maximum(np.abs(wanted) - 1, 0) * distance
    return Barrier(
        slopes=loss.weighted((pieces[0] + pieces[-1]) / 2) + np.sum(halves * slope, axis=0),
        curvature=np.sum(halves * rate, axis=0),
        total=loss.total(z) - float(np.vdot(halves, np.abs(r) - slope * r)),
        slack=float(np.vdot(shares, slack)),
        gap=float(np.vdot(halves, slack + infeasible)),
        duals=np.array([w, r, slope, rate]),
    )
