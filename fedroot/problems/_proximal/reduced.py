"""The resolvent's unknowns in a metric, where each column has a stiffness m_k of its own."""

import numpy as np

from fedroot._types import Array, Indexes
from fedroot.problems._proximal.subspace import Subspace, spans_rows
from fedroot.problems._rows import Design, ShiftedDesign, SparseDesign


class ReducedSpace:
    """A `Subspace` for centred rows, whose `stiffness` is m in its own coordinates.

    After centring, a column that a client does not use is constant, as the bias's is. All such
    columns move the scores alike, so they merge into one unknown, the last.
    """

    def __init__(self, design: Design, m: Array, bias: bool) -> None:
        self._used: Indexes | slice = slice(None)
        self._constants: Array = np.zeros(0)
        self._shares: Array = np.zeros(0)
        if isinstance(design, ShiftedDesign):
            design, m = self._merge_constants(design, m)
        # Scaled so, all features are equally stiff, and their basis may be turned to the rows.
        self._roots, self._space = np.ones_like(m), None
        if spans_rows(design, len(design.used_columns()) - bias):
            self._roots = np.sqrt(m)
            self._space = Subspace(Design(design.dense() / self._roots), bias)
            design, m = self._space.design, np.ones(self._space.design.columns)
        elif not isinstance(design, ShiftedDesign):
            self._space = Subspace(design, bias)
            design, m = self._space.design, m[self._space.columns]
        self.design, self.stiffness = design, m
        self.nbytes = (self._space or design).nbytes + 4 * self._constants.nbytes + 2 * m.nbytes

    def _merge_constants(self, design: ShiftedDesign, m: Array) -> tuple[Design, Array]:
        """The merged unknown is the bias plus what the unused columns add to it."""
        used = self._used = design.sparse.used_columns()
        S, level = design.A[:, used], float(design.A.data[-1])  # The bias's entry ends each row.
        self._constants = -design.shift / level
        self._constants[used] = 0.0
        self._constants[-1] = 1.0
        stiffness = 1 / np.sum(self._constants**2 / m)
        self._shares = stiffness * self._constants / m
        merged = ShiftedDesign(SparseDesign(S), design.shift[used])
        return merged, np.append(m[used[:-1]], stiffness)

    def _merged(self, weights: Array) -> Array:
        merged = weights[..., self._used]
        if self._constants.size:
            merged[..., -1] = weights @ self._constants
        return merged * self._roots

    def restrict(self, weights: Array) -> Array:
        merged = self._merged(weights)
        return merged if self._space is None else self._space.restrict(merged)

    def replace(self, weights: Array, coordinates: Array) -> Array:
        """The nearest weights that have these coordinates."""
        before = self._merged(weights)
        after = coordinates if self._space is None else self._space.replace(before, coordinates)
        if not self._constants.size:
            return after / self._roots
        result = weights + (after - before)[..., -1:] / self._roots[-1] * self._shares
        result[..., self._used[:-1]] = (after / self._roots)[..., :-1]  # type: ignore[index]
        return result
