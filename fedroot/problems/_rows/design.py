"""A client's rows as a matrix A, dense or sparse, and the products that linear models need.

Weights have shape (columns,) or (classes, columns), and scores (rows,) or (classes, rows).
"""

from collections.abc import Callable

import numpy as np

from fedroot._errors import InputError
from fedroot._types import Array, Indexes, Matrix
from fedroot.problems._cache import Cache

# The most entries in a dense copy of sparse rows, and in a table of their pairwise products.
_MOST_ENTRIES = 2**21
# How many multiplications a dense matrix product does in the time of one sparse one.
_DENSE_SPEED = 15

Products = tuple[Callable[[Array], Array], Callable[[Array], Array]]


def as_design(X: Matrix, bias: bool) -> "Design":
    """Check X, and add a last column of ones if there is a bias. Only that copies a dense X."""
    sparse = hasattr(X, "tocsr")
    try:
        X = X.tocsr() if sparse else np.asarray(X, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"X must be a matrix of numbers ({error}).") from None
    if X.ndim != 2 or X.shape[0] == 0 or X.shape[1] + bias == 0:
        raise InputError(f"X must have shape (rows, features) with a row at least, not {X.shape}.")
    if not np.isfinite(X.data if sparse else X).all():
        raise InputError("X holds NaN or infinite values: fill them in or drop those rows.")
    rows, columns = X.shape
    if not sparse:
        return Design(np.hstack([X, np.ones((rows, 1))]) if bias else X)
    from scipy.sparse import csr_array

    data, indices, starts = X.data.astype(float), X.indices.copy(), X.indptr.copy()
    if bias:
        data, indices = np.insert(data, starts[1:], 1.0), np.insert(indices, starts[1:], columns)
        starts += np.arange(rows + 1, dtype=starts.dtype)
    S = csr_array((data, indices, starts), shape=(rows, columns + bias))
    S.sum_duplicates()
    return Design(S.toarray()) if S.nnz > 0.4 * rows * S.shape[1] else SparseDesign(S)


class Design:
    """Dense rows."""

    def __init__(self, A: Matrix) -> None:
        self.A = A
        self.rows: int = A.shape[0]
        self.columns: int = A.shape[1]
        self.cache = Cache()

    @property
    def nbytes(self) -> int:
        return int(self.A.nbytes)

    def scores(self, weights: Array) -> Array:
        """A w."""
        return weights @ self.A.T

    def combine(self, slopes: Array) -> Array:
        """Aᵀ s."""
        return slopes @ self.A

    def minibatch(self, indexes: Indexes) -> Products:
        """`scores` and `combine` for some of the rows."""
        A = self.dense().take(indexes, axis=0)
        return (lambda weights: weights @ A.T), (lambda slopes: slopes @ A)

    def dense(self) -> Array:
        return self.A

    def gram(self, weights: Array) -> Array:
        """Aᵀ diag(weights) A, for weights ≥ 0."""
        A = self.dense()
        if 2 * np.count_nonzero(weights) < self.rows:
            A, weights = A[weights > 0], weights[weights > 0]
        root = A * np.sqrt(weights)[:, None]
        return root.T @ root  # NumPy sees the symmetry, and does half the work.

    def product_cost(self) -> float:
        """The time of `scores`, in sparse multiplications."""
        return self.rows * self.columns / 4

    def gram_cost(self) -> float:
        """The time of `gram`, in sparse multiplications."""
        return self.rows * self.columns * (1 + self.columns / 2 / _DENSE_SPEED)

    def magnitudes(self) -> "Design":
        """|A|, which bounds the rounding error of the products."""
        if self.cache.fetch("nonnegative", lambda: bool(self.A.min() >= 0)):
            return self
        return self.cache.fetch("magnitudes", lambda: type(self)(abs(self.A)))

    def squares(self) -> "Design":
        """A with each entry squared, which gives the diagonal of `gram`."""
        return self.cache.fetch("squares", lambda: type(self)(self.A * self.A))

    def used_columns(self) -> Indexes:
        return np.flatnonzero(self.A.any(axis=0))

    def _row_products(self) -> Array:
        """A Aᵀ, dense."""
        products = self.A @ self.A.T
        return products if isinstance(products, np.ndarray) else products.toarray()

    def squared_norm(self) -> float:
        """An upper bound on ‖A‖², exact unless A is large both ways."""
        if min(self.A.shape) <= 500:
            tall = self.rows >= self.columns
            small = self.gram(np.ones(self.rows)) if tall else self._row_products()
            return float(np.linalg.eigvalsh(small)[-1])
        from scipy.sparse.linalg import LinearOperator, eigsh

        if self.used_columns().size == 0:
            return 0.0
        shape = (self.columns, self.columns)
        gram = LinearOperator(shape, lambda w: self.combine(self.scores(w)), dtype=float)
        start = np.random.default_rng(0).standard_normal(self.columns)
        return 1.001 * float(eigsh(gram, 1, v0=start, tol=1e-4, return_eigenvectors=False)[0])


class SparseDesign(Design):
    """Rows in CSR form, with sorted indexes and no duplicates."""

    def __init__(self, A: Matrix) -> None:
        super().__init__(A)
        self._transpose = A.T  # Shares A's arrays. Making it costs as much as a product.
        self._lengths = np.diff(A.indptr)
        self._pair_count = int(np.sum(self._lengths * (self._lengths + 1.0)) / 2)

    def __reduce__(self) -> tuple[type, tuple[Matrix]]:
        return SparseDesign, (self.A,)

    @property
    def nbytes(self) -> int:
        return int(self.A.data.nbytes + self.A.indices.nbytes + 2 * self.A.indptr.nbytes)

    def scores(self, weights: Array) -> Array:
        return np.ascontiguousarray((self.A @ weights.T).T)

    def combine(self, slopes: Array) -> Array:
        return (self._transpose @ slopes.T).T

    def minibatch(self, indexes: Indexes) -> Products:
        if self.columns <= 512 and self.rows * self.columns <= _MOST_ENTRIES:
            return super().minibatch(indexes)
        # SciPy takes far longer to slice the rows than to multiply by them.
        lengths = self._lengths[indexes]
        row = np.repeat(np.arange(len(lengths)), lengths)
        entry = np.arange(len(row)) + (self.A.indptr[1:][indexes] - np.cumsum(lengths))[row]
        column, value = self.A.indices[entry], self.A.data[entry]

        def product(u: Array, source: Indexes, target: Indexes, size: int) -> Array:
            if u.ndim == 2:
                return np.array([product(part, source, target, size) for part in u])
            return np.bincount(target, value * u[source], size).astype(float, copy=False)

        return (
            lambda weights: product(weights, column, row, len(lengths)),
            lambda slopes: product(slopes, row, column, self.columns),
        )

    def dense(self) -> Array:
        return self.cache.fetch("dense", self.A.toarray)

    def _pairs(self) -> Matrix:
        """The matrix that maps row weights to the flattened upper triangle of `gram`."""
        from scipy.sparse import csc_array

        A = self.A
        index = np.int32 if self.columns**2 < 2**31 else np.int64
        entries = np.arange(A.nnz)
        partners = np.repeat(A.indptr[1:], self._lengths) - entries
        ends = np.concatenate([[0], np.cumsum(partners)])
        second = np.repeat(entries - ends[:-1], partners)
        second += np.arange(len(second))
        columns = A.indices.astype(index)
        cells = np.repeat(columns * self.columns, partners)
        cells += columns.take(second)
        values = np.repeat(A.data, partners)
        values *= A.data.take(second)
        starts = ends[A.indptr].astype(index)
        return csc_array((values, cells, starts), shape=(self.columns**2, self.rows))

    def gram(self, weights: Array) -> Array:
        if self._pair_count <= min(_MOST_ENTRIES, super().gram_cost()):
            upper = (self.cache.fetch("pairs", self._pairs) @ weights).reshape(self.columns, -1)
            gram = upper + upper.T
            np.fill_diagonal(gram, upper.diagonal())
            return gram
        if self.rows * self.columns <= _MOST_ENTRIES:
            return super().gram(weights)
        gram = np.zeros((self.columns, self.columns))
        size = max(1, _MOST_ENTRIES // self.columns)
        if super().gram_cost() < 10 * self._pair_count:
            for first in range(0, self.rows, size):
                block = slice(first, first + size)
                gram += Design(self.A[block].toarray()).gram(weights[block])
            return gram
        root = self.A.multiply(np.sqrt(weights)[:, None]).tocsr()
        return (root.T @ root).toarray(out=gram)

    def product_cost(self) -> float:
        return float(self.A.nnz)

    def gram_cost(self) -> float:
        sparse = self._pair_count * (1 if self._pair_count <= _MOST_ENTRIES else 10)
        return min(sparse + 2 * self.columns**2, super().gram_cost())

    def used_columns(self) -> Indexes:
        return np.unique(self.A.indices[self.A.data != 0])
