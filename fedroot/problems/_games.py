"""Affine operators and quadratic games."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fedroot._errors import InputError, OperatorError
from fedroot._types import Array, Matrix
from fedroot.problems import _checks
from fedroot.problems._cache import Cache
from fedroot.problems._rows import as_design


def _matrix(name: str, value: Matrix) -> Matrix:
    """A float64 array or a CSR array, copied only if it is neither."""
    if hasattr(value, "tocsr"):
        from scipy.sparse import csr_array

        matrix = csr_array(value, dtype=float)
        _checks.numbers(name, matrix.data)
    else:
        matrix = _checks.numbers(name, value)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(f"{name} must be a matrix, not of shape {matrix.shape}.")
    return matrix


def _dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _vector(name: str, value: ArrayLike, size: int) -> Array:
    """A vector, where a number stands for that number in every place."""
    vector = _checks.numbers(name, value)
    return np.full(size, vector) if vector.ndim == 0 else _checks.numbers(name, vector, (size,))


def _quadratic_form(name: str, value: ArrayLike, size: int) -> Array:
    """A symmetric matrix, where a number stands for that multiple of the identity."""
    if np.isscalar(value):
        return _checks.numbers(name, value) * np.eye(size)
    matrix = _checks.numbers(name, _dense(_matrix(name, value)), (size, size))
    return (matrix + matrix.T) / 2


class Affine:
    """G(x) = matrix @ x + offset, monotone or not.

    The matrix is dense or sparse, and is not copied. The resolvent factorises once for each step.

    >>> rotation = Affine([[0.0, 1.0], [-1.0, 0.0]])
    >>> rotation.resolvent(np.array([2.0, 0.0]), 1.0)
    array([1., 1.])
    """

    def __init__(self, matrix: Matrix, offset: ArrayLike = 0.0) -> None:
        self.matrix = _matrix("matrix", matrix)
        self.dimension = self.matrix.shape[0]
        if self.matrix.shape[1] != self.dimension:
            raise InputError(f"matrix must be square, not of shape {self.matrix.shape}.")
        self.offset = _vector("offset", offset, self.dimension)
        self._cache = Cache()

    def __call__(self, x: Array) -> Array:
        return self.matrix @ _checks.point(x, self.dimension) + self.offset

    def jacobian(self, x: Array) -> Array:
        return _dense(self.matrix.copy())

    def resolvent(self, v: Array, step: float) -> Array:
        """The x with x + step·G(x) = v."""
        factor = self._cache.get("factor")
        if factor is None or factor.step != step:
            factor = self._cache.put("factor", _Factor(self.matrix, step))
        return factor.solve(_checks.point(v, self.dimension) - step * self.offset)

    @cached_property
    def symmetric(self) -> bool:
        """Whether G is a gradient."""
        return bool(abs(self.matrix - self.matrix.T).max() <= 1e-15 * abs(self.matrix).max())

    @cached_property
    def lipschitz(self) -> float:
        """The matrix's spectral norm, or for a large matrix a close upper bound."""
        return float(np.sqrt(as_design(self.matrix, bias=False).squared_norm()))

    @cached_property
    def monotone(self) -> bool | None:
        """Whether the symmetric part is positive semidefinite. None if that is too slow to tell."""
        twice = self.matrix + self.matrix.T
        slack = 1e-14 * self.dimension * abs(self.matrix).max()
        if np.all(2 * twice.diagonal() + slack >= abs(twice).sum(axis=1)):
            return True
        if self.dimension > 3000:
            return None
        return bool(np.linalg.eigvalsh(_dense(twice))[0] >= -slack)


class _Factor:
    """The LU factors of I + step·matrix."""

    def __init__(self, matrix: Matrix, step: float) -> None:
        self.step, self._sparse = step, None
        size = matrix.shape[0]
        if isinstance(matrix, np.ndarray):
            from scipy.linalg.lapack import dgetrf

            self._lu, self._pivots, singular = dgetrf(np.eye(size) + step * matrix)
            self.nbytes = self._lu.nbytes
        else:
            from scipy.sparse import eye_array
            from scipy.sparse.linalg import splu

            try:
                self._sparse = splu((eye_array(size) + step * matrix).tocsc())
                self.nbytes, singular = 12 * self._sparse.nnz, False
            except RuntimeError:
                singular = True
        if singular:
            raise OperatorError(
                f"The operator has no resolvent at step {step:g}, where I + step·matrix is "
                "singular. Use another step, or FedOG, which needs no resolvent."
            )

    def solve(self, right: Array) -> Array:
        if self._sparse is not None:
            return self._sparse.solve(right)
        from scipy.linalg.lapack import dgetrs

        # SciPy shifts the pivots in place while it works, so threads must not share them.
        return dgetrs(self._lu, self._pivots.copy(), right)[0]


class QuadraticGame(Affine):
    """The game  min_u max_v  ½ uᵀP u + bᵀu + uᵀH v − ½ vᵀQ v − cᵀv,  in x = (u, v).

    G(x) = [[P, H], [−Hᵀ, Q]] x + (b, c), which is monotone if P and Q are positive semidefinite.
    A number for P or Q stands for that multiple of the identity. H alone gives a matrix game.

    >>> game = QuadraticGame([[2.0]], P=1.0)
    >>> game(np.array([1.0, 3.0])), game.payoff(np.array([1.0, 3.0]))
    (array([ 7., -2.]), 6.5)
    """

    def __init__(
        self,
        H: ArrayLike,
        *,
        P: ArrayLike = 0.0,
        Q: ArrayLike = 0.0,
        b: ArrayLike = 0.0,
        c: ArrayLike = 0.0,
    ) -> None:
        H = _dense(_matrix("H", H))
        first, second = H.shape
        P, Q = _quadratic_form("P", P, first), _quadratic_form("Q", Q, second)
        offset = np.concatenate([_vector("b", b, first), _vector("c", c, second)])
        super().__init__(np.block([[P, H], [-H.T, Q]]), offset)
        self._signs = np.repeat([1.0, -1.0], H.shape)

    def payoff(self, x: Array) -> float:
        """What the first player pays the second at x."""
        return float((self._signs * x) @ (self(x) + self.offset)) / 2


def dissimilar_games(clients: int = 20, dimension: int = 40, seed: int = 0) -> list[QuadraticGame]:
    """Monotone games that are nearly bilinear, and differ from each other as much as from zero.

    Each client's coupling is a shared Gaussian matrix plus one of its own of the same size, and
    its linear terms are its own. P and Q are about a hundredth of the coupling.
    """
    random = np.random.default_rng(seed)
    first, second = dimension // 2, dimension - dimension // 2

    def gaussian(rows: int, columns: int) -> Array:
        return random.standard_normal((rows, columns)) / np.sqrt(columns)

    def curvature(size: int) -> Array:
        root = gaussian(size, size)
        return 0.01 * root @ root.T

    shared = gaussian(first, second)
    return [
        QuadraticGame(
            shared + gaussian(first, second),
            P=curvature(first),
            Q=curvature(second),
            b=random.standard_normal(first),
            c=random.standard_normal(second),
        )
        for _ in range(clients)
    ]
