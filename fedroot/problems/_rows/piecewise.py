"""Piecewise linear losses, such as the hinge, and the same with their corners rounded."""

import numpy as np

from fedroot._errors import InputError
from fedroot._types import Array, Indexes
from fedroot.problems._rows.totals import EVERY_ROW, ScoreTotal, Total
from fedroot.protocols import Loss


class PiecewiseTotal(ScoreTotal):
    """The total of a loss that has `kinks`. Piece k of a row ends at `kinks[k]`."""

    def __init__(
        self, loss: Loss, y: Array, weights: Array | None = None, offset: Array | None = None
    ) -> None:
        super().__init__(loss, y, weights, offset)
        given = loss.kinks(y)  # type: ignore[attr-defined]
        kinks: Array = np.atleast_2d(np.asarray(given, dtype=np.float64))
        if kinks.shape[1:] != (len(y),) or not np.all(np.diff(kinks, axis=0) >= 0):
            raise InputError(
                f"The loss's kinks must have shape (kinks, {len(y)}) and ascend down each column."
            )
        beyond = 1 + np.abs(kinks).max(axis=0)
        inside = [kinks[0] - beyond, *(kinks[1:] + kinks[:-1]) / 2, kinks[-1] + beyond]
        self.piece_slopes = np.array([loss.derivative(z, y) for z in inside], dtype=float)
        self.kinks: Array = kinks if offset is None else kinks - offset


class RoundedTotal(Total):
    """A piecewise linear loss's augmented Lagrangian, in which each corner is a parabola.

    A row's slope is that of a line through (kink, multiplier) that rises by 1 over `width`, held
    between the slopes of the pieces on either side.
    """

    lasting = False

    def __init__(self, sharp: PiecewiseTotal, multipliers: Array, width: float) -> None:
        self.sharp, self.multipliers, self.width = sharp, multipliers, width
        self.reach = 1e-12 * float(np.max(np.abs(sharp.kinks)))

    def _lines(self, z: Array) -> Array:
        return self.multipliers + (z - self.sharp.kinks) / self.width

    def next_multipliers(self, z: Array) -> Array:
        """Each row's slope before its weight."""
        slopes, *later = self.sharp.piece_slopes
        for line, after in zip(self._lines(z), later, strict=True):
            slopes = np.maximum(slopes, np.minimum(line, after))
        return slopes

    def slopes(self, z: Array, rows: Indexes | slice = EVERY_ROW) -> Array:
        return self.sharp.weighted(self.next_multipliers(z))

    def curvature(self, z: Array) -> Array:
        lines, slopes = self._lines(z), self.sharp.piece_slopes
        cornered = ((slopes[:-1] <= lines) & (lines <= slopes[1:])).any(axis=0)
        return self.sharp.weighted(np.asarray(cornered / self.width))
