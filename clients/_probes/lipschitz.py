"""How fast a client's operator changes, from which step sizes are chosen."""

import math
from numbers import Real

import numpy as np

from fedroot._errors import NotFiniteError, OperatorError
from fedroot._linearised import is_gradient
from fedroot._types import Array
from fedroot.clients._runtime import CheckedOperator

_DIRECTIONS = 12
_LARGEST_JACOBIAN = 2000
# A secant shows that G is not monotone if its cosine with the change in G is below minus this.
_BACKWARDS = 1e-2


def estimate(G: CheckedOperator, x: Array) -> float:
    """The operator's own `lipschitz`, or else an estimate of it near x.

    It is 0 where G is flat, and the same for the same G and x.
    """
    try:
        bound = getattr(G.operator, "lipschitz", None)
    except Exception as error:
        raise OperatorError(f"its lipschitz raised {type(error).__name__}: {error}") from error
    if bound is None:
        x = np.asarray(x, dtype=np.float64)
        value = G(x).astype(np.float64)
        return _survive_step(G, x, value, _jacobian_norm(G, x, value))
    if not isinstance(bound, Real) or not 0 <= float(bound) < math.inf:
        raise OperatorError(f"its lipschitz is {bound!r} instead of a finite number, 0 or more")
    return float(bound)


def long_secant(G: CheckedOperator, x: Array) -> tuple[float, float]:
    """How far to go along −G(x) until G has changed by half, and that change; zeros if never.

    Unlike a derivative, this gives a scale for an operator that is flat between jumps.
    """
    value = G(x)
    size = float(np.linalg.norm(value))
    for run in 4.0 ** np.arange(-20, 21) if size else ():
        if size / 2 <= (rise := _rise(G, x, value, float(run))) < math.inf:
            return float(run), rise
    return 0.0, 0.0


def turns_back(G: CheckedOperator, x: Array) -> bool:
    """Whether some y near x has ⟨G(y) − G(x), y − x⟩ < 0, which no monotone G allows.

    Differences only suggest the direction. A secant well above rounding error decides.
    """
    try:
        value = G(x).astype(np.float64)
        basis, images = _krylov(G, x, value)
        small = basis @ images.T
        direction = np.linalg.eigh(small + small.T)[1][:, 0] @ basis
        with np.errstate(all="ignore"):
            change = G(x + 1e-2 * (1 + np.linalg.norm(x)) * direction) - value
    except (OperatorError, np.linalg.LinAlgError):
        return False  # G need not be defined there. If it fails at x itself, the set-up says so.
    # G may work in single precision inside, whatever it returns.
    margin = _BACKWARDS * np.linalg.norm(change) + 1e-6 * np.linalg.norm(value)
    return bool(direction @ change < -margin)


def looks_like_gradient(G: CheckedOperator, x: Array) -> bool:
    """Whether G passes for a convex function's gradient on a few triangles at x, jumps or not."""
    random, x = np.random.default_rng(0), np.asarray(x, dtype=np.float64)
    # In unequal units a large gradient can hide a rotation from the triangles. A pair of
    # derivatives of opposite signs shows it.
    if x.size <= _LARGEST_JACOBIAN and G.attempt(x) is not None:
        J = G.jacobian(x)
        if np.any(1e-2 * np.abs(np.outer(J.diagonal(), J.diagonal())) < -J * J.T):
            return False
    sizes = np.abs(x) + 1e-2 * (float(np.abs(x).mean()) or 1.0)
    return all(
        is_gradient(G.attempt, x, reach * sizes * random.uniform(-1, 1, (2, x.size)))
        for reach in (0.9, 0.3, 0.1, 0.01)
    )


def _survive_step(G: CheckedOperator, x: Array, value: Array, constant: float) -> float:
    """Raise the constant until a step of 1/constant does not blow G up, as for x³ − 1 at 0."""
    size = float(np.linalg.norm(value))
    if not size:
        return constant
    run = size / max(constant, size / (1e6 * (1 + float(np.linalg.norm(x)))))
    for _ in range(20):
        if _rise(G, x, value, run) <= 4 * size:
            break
        run /= 4
        constant = size / run
    return constant


def _rise(G: CheckedOperator, x: Array, value: Array, run: float) -> float:
    """How much G changes over a distance `run` along −G(x); infinity outside its domain."""
    try:
        return float(np.linalg.norm(G(x - run / np.linalg.norm(value) * value) - value))
    except OperatorError:
        return math.inf


def _jacobian_norm(G: CheckedOperator, x: Array, value: Array) -> float:
    """The norm on a Krylov subspace, from differences of G.

    Power iteration would give the spectral radius, which can be far below a nonsymmetric
    Jacobian's norm.
    """
    images = _krylov(G, x, value)[1]
    size = float(np.abs(images).max()) or 1.0
    images /= size
    return size * math.sqrt(np.linalg.eigvalsh(images @ images.T)[-1])


def _krylov(G: CheckedOperator, x: Array, value: Array) -> tuple[Array, Array]:
    """Orthonormal rows that span a Krylov subspace of G's Jacobian at x, and their images."""
    # Longer than is best for a derivative: it must span a ReLU's kinks, and two digits suffice.
    spacing = float(np.finfo(G.dtype).eps) ** (1 / 3) * (1 + np.linalg.norm(x))
    random = np.random.default_rng(0)
    basis = np.zeros((min(_DIRECTIONS, x.size), x.size))
    images = np.zeros_like(basis)
    for row in range(len(basis)):
        direction = _unit_normal(images[row - 1], basis[:row])
        while direction is None:
            direction = _unit_normal(random.standard_normal(x.size), basis[:row])
        basis[row] = direction
        for h in (spacing, -spacing):
            try:
                images[row] = (G(x + h * direction) - value) / h
                break
            except NotFiniteError:  # x is on the edge of G's domain.
                continue
    return basis, images


def _unit_normal(v: Array, basis: Array) -> Array | None:
    """The direction of v's part outside the span of orthonormal rows, if it has one."""
    rest = v - (basis @ v) @ basis
    length = np.linalg.norm(rest)
    return rest / length if length > 1e-6 * np.linalg.norm(v) else None
