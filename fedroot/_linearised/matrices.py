"""Dense matrices that may be singular or badly scaled, and their form on the wire."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from fedroot._types import Array, Indexes

Solver = Callable[[Array], Array]


@lru_cache(maxsize=2)
def _triangle(dimension: int) -> tuple[Indexes, Indexes]:
    """The upper triangle's flat positions, and each entry's place among them."""
    rows, columns = np.triu_indices(dimension)
    places = np.empty((dimension, dimension), dtype=np.intp)
    places[rows, columns] = places[columns, rows] = np.arange(rows.size)
    return rows * dimension + columns, places


def packed_size(dimension: int, triangle: bool) -> int:
    return dimension * (dimension + 1) // 2 if triangle else dimension**2


def pack(matrix: Array, triangle: bool) -> Array:
    """All entries as a vector, or those of the upper triangle."""
    return matrix.take(_triangle(len(matrix))[0]) if triangle else matrix.ravel()


def unpack(entries: Array, dimension: int) -> Array:
    """Undo `pack`. The size tells which form it is."""
    entries = entries.astype(np.float64, copy=False)
    if entries.size == dimension**2:
        return entries.reshape(dimension, dimension)
    return entries.take(_triangle(dimension)[1])


def is_symmetric(matrix: Array) -> bool:
    """Whether each entry equals its mirror image, but for rounding."""
    root = np.sqrt(np.abs(matrix.diagonal()))
    return bool(np.all(np.abs(matrix - matrix.T) <= np.outer(1e-10 * root, root)))


def scales(matrix: Array, symmetric: bool) -> Array:
    """D such that no entry of D^(−1/2)·matrix·D^(−1/2) is much above 1; 0 for an empty line.

    For a Hessian that is the diagonal. A game's diagonal may be zero, so its rows and columns are
    equilibrated by Ruiz's iteration.
    """
    if symmetric and matrix.diagonal().min() > 0:
        return matrix.diagonal().copy()
    sizes = np.maximum(np.abs(matrix), np.abs(matrix.T))
    used, root = sizes.any(axis=1), np.ones(len(matrix))
    # The iteration has many fixed points. If one player has curvature and the other none, this
    # start leads to the one that does not depend on their units.
    curved = matrix.diagonal() > 0
    if curved.any() and not curved.all():
        own = np.sqrt(matrix.diagonal()[curved])
        root[curved], felt = own, (sizes[~curved][:, curved] / own).max(axis=1)
        root[~curved] = np.where(felt > 0, felt, 1.0)
    for _ in range(12):
        largest = np.where(used, (sizes / root).max(axis=1) / root, 1.0)
        if largest.min() > 0.5 and largest.max() < 2:
            break
        root *= np.sqrt(largest)
    return used * root**2


def shifted(matrix: Array, diagonal: Array) -> Array:
    """matrix + diag(diagonal), as a new array."""
    result = np.array(matrix, order="C")
    result.reshape(-1)[:: len(result) + 1] += diagonal
    return result


def cholesky(matrix: Array, shift: Array) -> Array | None:
    """The lower factor of matrix + diag(shift), or None if that is not positive definite."""
    from scipy.linalg.lapack import dpotrf

    lower, failed = dpotrf(shifted(matrix, shift).T, lower=True, overwrite_a=True, clean=False)
    return None if failed else lower


def factorise(matrix: Array, shift: Array, scale: Array, symmetric: bool) -> Solver:
    """A solver for matrix + diag(shift). `scale` is positive, and as `scales` gives it."""
    from scipy.linalg.lapack import dgetrf, dgetrs, dpotrs

    if symmetric:
        # Rounding can push a semidefinite matrix just over the edge.
        for extra in (0.0, 1e-13, 1e-11, 1e-9):
            if (lower := cholesky(matrix, shift + extra * scale)) is not None:
                return lambda right: dpotrs(lower, right, lower=True)[0]
    root = np.sqrt(scale)
    balanced = shifted(matrix, shift) / np.outer(root, root)
    lu, pivots, singular = dgetrf(balanced)
    if singular:
        lu, pivots, _ = dgetrf(shifted(balanced, np.full(len(root), 1e-6)))
    return lambda right: dgetrs(lu, pivots, right / root)[0] / root
