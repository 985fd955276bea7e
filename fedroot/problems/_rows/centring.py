"""Rows whose columns are centred and scaled. Sparse rows stay sparse."""

import numpy as np

from fedroot._types import Array, Indexes, Matrix
from fedroot.problems._rows.design import Design, Products, SparseDesign


def centred(design: Design, means: Array, scales: Array) -> Design:
    """The rows (a − means) / scales."""
    if not isinstance(design, SparseDesign):
        return Design((design.A - means) / scales)
    S = design.A.copy()
    # A column without gaps is centred entry by entry, which keeps the digits of a huge mean.
    full = np.bincount(S.indices, minlength=design.columns) == design.rows
    S.data = (S.data - (means * full)[S.indices]) / scales[S.indices]
    shift = np.where(full, 0.0, means / scales)
    return ShiftedDesign(SparseDesign(S), shift) if shift.any() else SparseDesign(S)


class ShiftedDesign(Design):
    """Sparse rows less one common row, the `shift`. `A` holds only the sparse part."""

    def __init__(self, sparse: SparseDesign, shift: Array) -> None:
        super().__init__(sparse.A)
        self.sparse, self.shift = sparse, shift

    @property
    def nbytes(self) -> int:
        return self.sparse.nbytes + self.shift.nbytes

    def scores(self, weights: Array) -> Array:
        return self.sparse.scores(weights) - (weights @ self.shift)[..., None]

    def combine(self, slopes: Array) -> Array:
        return self.sparse.combine(slopes) - slopes.sum(axis=-1, keepdims=True) * self.shift

    def minibatch(self, indexes: Indexes) -> Products:
        scores, combine = self.sparse.minibatch(indexes)
        return (
            lambda weights: scores(weights) - (weights @ self.shift)[..., None],
            lambda slopes: combine(slopes) - slopes.sum(axis=-1, keepdims=True) * self.shift,
        )

    def dense(self) -> Array:
        return self.cache.fetch("dense", lambda: self.A.toarray() - self.shift)

    def gram(self, weights: Array) -> Array:
        cross = np.outer(self.sparse.combine(weights) - weights.sum() / 2 * self.shift, self.shift)
        return self.sparse.gram(weights) - (cross + cross.T)

    def product_cost(self) -> float:
        return self.sparse.product_cost() + self.columns

    def gram_cost(self) -> float:
        return self.sparse.gram_cost() + 2 * self.columns**2

    def magnitudes(self) -> Design:
        return self.cache.fetch(
            "magnitudes", lambda: self._with(np.abs(self.A.data), -np.abs(self.shift))
        )

    def squares(self) -> Design:
        data, shift = self.A.data, self.shift
        return self.cache.fetch(
            "squares", lambda: self._with(data * (data - 2 * shift[self.A.indices]), -(shift**2))
        )

    def used_columns(self) -> Indexes:
        return np.union1d(self.sparse.used_columns(), np.flatnonzero(self.shift))

    def _row_products(self) -> Array:
        cross = self.sparse.scores(self.shift) - self.shift @ self.shift / 2
        return self.sparse._row_products() - (cross[:, None] + cross)

    def _with(self, data: Array, shift: Array) -> "ShiftedDesign":
        S: Matrix = type(self.A)((data, self.A.indices, self.A.indptr), shape=self.A.shape)
        return ShiftedDesign(SparseDesign(S), shift)
