"""The part of the weights that a client's rows can see. The resolvent is trivial outside it."""

import numpy as np

from fedroot._types import Array
from fedroot.problems._rows import Design

# The most entries in the basis of a client's rows.
_LARGEST_BASIS = 2**22


def spans_rows(design: Design, features: int) -> bool:
    """Whether a basis of the rows is worth making, if they use so many features."""
    limit = min(_LARGEST_BASIS, 10 * getattr(design.A, "nnz", _LARGEST_BASIS))
    return 2 * design.rows <= features and design.rows * features <= limit


class Subspace:
    """Orthonormal coordinates for the columns in use, or for the span of the rows if they are few.

    In the second case Newton's system has the size of the dual problem, one unknown per row. The
    bias, which has no penalty, stays a coordinate of its own, the last.
    """

    def __init__(self, design: Design, bias: bool) -> None:
        self.columns = design.used_columns()
        if self.columns.size == 0:
            self.columns = np.array([0])
        self.basis: Array | None = None
        whole = len(self.columns) == design.columns
        A = design.A if whole else design.A[:, self.columns]
        features = len(self.columns) - bias
        if spans_rows(design, features):
            X, biases = np.hsplit(A if isinstance(A, np.ndarray) else A.toarray(), [features])
            # Largest features first, or Householder's QR loses the small ones.
            order = np.argsort(-np.abs(X).max(axis=0), kind="stable")
            self.columns[:features] = self.columns[order]
            self.basis, triangle = np.linalg.qr(X[:, order].T)
            self.design = Design(np.hstack([triangle.T, biases]))
            self.nbytes = self.basis.nbytes + self.design.nbytes
        else:
            self.design = design if whole else type(design)(A)
            self.nbytes = 0 if whole else self.design.nbytes
        self.nbytes += self.columns.nbytes

    def restrict(self, weights: Array) -> Array:
        """The coordinates of the weights' projection."""
        used = weights[..., self.columns]
        if self.basis is None:
            return used
        features = len(self.basis)
        return np.concatenate([used[..., :features] @ self.basis, used[..., features:]], axis=-1)

    def replace(self, weights: Array, coordinates: Array) -> Array:
        """A copy of the weights whose projection has these coordinates."""
        result = weights.copy()
        if self.basis is None:
            result[..., self.columns] = coordinates
            return result
        features, rank = self.basis.shape
        result[..., self.columns[features:]] = coordinates[..., rank:]
        for _ in range(2):  # The second pass removes what cancellation left in the first.
            change = (coordinates - self.restrict(result))[..., :rank]
            result[..., self.columns[:features]] += change @ self.basis.T
        return result
