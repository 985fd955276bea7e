"""Newton's linear systems (AᵀDA + M) d = −gradient, solved by preconditioned conjugate gradients.

The preconditioner is the last Cholesky factor until a new one would be cheaper, or the diagonal if
the matrix is too large to form. A factor also serves later calls. Which one they use is written in
the caller's `memory`, never left to a cache, so that results do not depend on the process.
"""

from collections.abc import Callable

import numpy as np

from fedroot._types import Array, Payload
from fedroot.problems._rows import Design, Total

LARGEST_FACTOR = 2500
# Up to this size a factor is inverted by NumPy, which spares a short-lived process SciPy's import.
_LARGEST_INVERSE = 160

Map = Callable[[Array], Array]


class Systems:
    """The systems of one call of a resolvent."""

    def __init__(self, design: Design, memory: Payload) -> None:
        self.design, self.memory = design, memory
        self._factor: Array | None = None

    def _factorise(self, loss: Total, m: Array, x: Array) -> Array:
        design = self.design

        def compute() -> Array:
            matrix = loss.hessian(design, loss.curvature(design.scores(np.array(x, order="C"))))
            matrix.flat[:: x.size + 1] += np.tile(m, x.size // m.size)
            return factorise(matrix)

        if not loss.lasting:
            return compute()
        if loss.quadratic:
            key = m.tobytes()
        else:
            key = m.tobytes() + x.tobytes()
            self.memory.update(factor_m=m, factor_x=x)
        if (cached := design.cache.get("factor")) is None or cached[0] != key:
            cached = design.cache.put("factor", (key, compute()))
        return cached[1]

    def direction(
        self,
        loss: Total,
        m: Array,
        x: Array,
        curvature: Array,
        gradient: Array,
        accuracy: float,
        near: bool,
    ) -> Array:
        """Newton's step at x, to this relative accuracy. `near`: the last step was short."""
        design, memory = self.design, self.memory

        def hessian(u: Array) -> Array:
            return design.combine(loss.hessian_times(curvature, design.scores(u))) + m * u

        def attempt(precondition: Map, limit: float) -> tuple[Array, bool]:
            return conjugate_gradients(hessian, precondition, -gradient, accuracy, int(limit))

        size, outputs = x.size, x.size // m.size
        # Both costs are in sparse multiplications, and the constants stand for Python's overhead.
        iteration = 2 * design.product_cost() * outputs + 30_000
        factoring = design.gram_cost() * max(1, outputs * (outputs - 1) / 2) + size**3 / 60 + 50_000
        if self._factor is None and "factor_x" in memory:
            self._factor = self._factorise(loss, memory["factor_m"], memory["factor_x"])
        costly = self._factor is None and factoring > 100 * iteration and not loss.quadratic
        if size > LARGEST_FACTOR or costly:
            diagonal = design.squares().combine(loss.diagonal(curvature)) + m
            limit = 2000 if size > LARGEST_FACTOR else factoring / iteration / 2
            direction, done = attempt(lambda r: r / diagonal, limit)
            if done or size > LARGEST_FACTOR:
                return direction
        limit = factoring / (iteration + size**2 / 2) / 2 + 2
        if self._factor is not None and (near or limit > 10) and not loss.quadratic:
            direction, done = attempt(_solver(self._factor), limit)
            if done:
                return direction
        self._factor = self._factorise(loss, m, x)
        return attempt(_solver(self._factor), 50)[0]


def factorise(matrix: Array) -> Array:
    """U with UᵀU = matrix, or U⁻¹ if it is small. The diagonal is raised past rounding error."""
    diagonal = matrix.diagonal().copy()
    for power in range(-15, 1):
        np.fill_diagonal(matrix, diagonal * (1 + 10.0**power))
        try:
            upper = np.linalg.cholesky(matrix).T
            return _inverse(upper) if len(upper) <= _LARGEST_INVERSE else upper
        except np.linalg.LinAlgError:
            continue
    return np.full_like(matrix, np.nan)  # The matrix overflowed.


def _inverse(upper: Array) -> Array:
    """A triangle's inverse, by halves: NumPy's own would not use the zeros."""
    if len(upper) <= 32:
        return np.linalg.inv(upper)
    k, inverse = len(upper) // 2, np.zeros(upper.shape)
    inverse[:k, :k], inverse[k:, k:] = _inverse(upper[:k, :k]), _inverse(upper[k:, k:])
    inverse[:k, k:] = -inverse[:k, :k] @ upper[:k, k:] @ inverse[k:, k:]
    return inverse


def _solver(factor: Array) -> Map:
    """The map r ↦ matrix⁻¹ r."""
    if len(factor) <= _LARGEST_INVERSE:
        return lambda r: (factor @ (r.ravel() @ factor)).reshape(r.shape)
    from scipy.linalg.blas import dtrsv

    return lambda r: dtrsv(factor, dtrsv(factor, r.ravel(), trans=1)).reshape(r.shape)


def conjugate_gradients(
    matrix: Map, precondition: Map, residual: Array, accuracy: float, limit: int
) -> tuple[Array, bool]:
    """Solve matrix(x) = residual, and say whether `limit` iterations were enough.

    SciPy's `cg` stops by the plain norm of the residual, which sees only the largest features.
    This stops by the preconditioner's norm, which does not depend on their units.
    """
    x = np.zeros_like(residual)
    direction = precondition(residual)
    size = np.vdot(residual, direction)
    goal = accuracy**2 * size
    for _ in range(limit):
        image = matrix(direction)
        curvature = np.vdot(direction, image)
        if not curvature > 0:
            break
        x += size / curvature * direction
        residual = residual - size / curvature * image
        preconditioned = precondition(residual)
        size, previous = np.vdot(residual, preconditioned), size
        if size <= goal:
            return x, True
        direction = preconditioned + size / previous * direction
    return x, False
