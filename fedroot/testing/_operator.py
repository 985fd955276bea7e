"""The contract of an operator."""

from collections.abc import Iterable
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from numpy.linalg import norm
from numpy.typing import ArrayLike

from fedroot._errors import InputError
from fedroot._types import Array
from fedroot.protocols import Operator
from fedroot.testing._compare import call, derivative, require, require_close, require_derivative

_STEPS = (0.01, 1.0, 30.0)


def check_operator(
    operator: Operator, points: Iterable[ArrayLike] | None = None, *, seed: int = 0
) -> None:
    """Check the operator's values, and each optional member that it has against them.

    `points` are some x in its domain, two at least. They may be left out if it has a `dimension`,
    and are then drawn from the standard normal distribution.

    >>> from fedroot.problems import Logistic
    >>> check_operator(Logistic([[1.0], [-2.0], [0.5]], [1, 0, 0], l2=0.1))
    """
    G: Any = operator
    random = np.random.default_rng(seed)
    if points is None:
        if not hasattr(G, "dimension"):
            raise InputError("The operator has no dimension, so give some points: a list of x.")
        points = random.standard_normal((3, G.dimension))
    dtype = np.dtype(getattr(G, "dtype", float))
    xs = [np.array(x, dtype=dtype) for x in points]
    if len(xs) < 2 or xs[0].ndim == 0 or len({x.shape for x in xs}) > 1:
        raise InputError("points must be a list of two or more arrays x, all of one shape.")
    epsilon = float(np.finfo(dtype).eps)
    if not callable(G):
        require(hasattr(G, "resolvent"), "An operator must be callable, or have a resolvent.")
        for v in xs:
            call("resolvent", G.resolvent, v.shape, v, 1.0)
        return
    values = [call("The operator", G, x.shape, x) for x in xs]
    for x, value in zip(xs, values, strict=True):
        _check_derivatives(G, x, value, epsilon, random)
        _check_resolvent(G, x, value, epsilon, xs[0] if x is not xs[0] else xs[1])
        _check_batches(G, x, value, epsilon, random)
    for (x, Gx), (y, Gy) in combinations(zip(xs, values, strict=True), 2):
        _check_claims(G, x - y, Gx - Gy, 100 * epsilon * float(norm(Gx) + norm(Gy)))


def _check_derivatives(
    G: Any, x: Array, value: Array, epsilon: float, random: np.random.Generator
) -> None:
    u, w = (random.standard_normal((2, *x.shape)) * (np.abs(x).max() or 1.0)).astype(x.dtype)
    if hasattr(G, "objective"):
        call("objective", G.objective, (), x)
        complaint = "The operator is not the gradient of its objective"
        require_derivative(lambda t: G.objective(x + t * u), np.vdot(value, u), epsilon, complaint)
    if hasattr(G, "jacobian"):
        J = call("jacobian", G.jacobian, (x.size, x.size), x)
        complaint = "jacobian is not the operator's derivative"
        require_derivative(lambda t: np.ravel(G(x + t * u)), J @ u.ravel(), epsilon, complaint)
        if getattr(G, "symmetric", False):
            slack = np.sqrt(epsilon) * float(norm(J))
            require_close(J, J.T, slack, "symmetric is true, but the Jacobian is not symmetric")
        if (bound := getattr(G, "lipschitz", None)) is not None and x.size <= 500:
            steepest = norm(J, 2)
            complaint = f"lipschitz is {bound:g}, but the Jacobian's norm is {steepest:g}."
            require(steepest <= bound * (1 + np.sqrt(epsilon)), complaint)
    elif getattr(G, "symmetric", False) and not getattr(G, "set_valued", False):
        # A gradient changes along u as seen from w as it does along w as seen from u.
        both = [derivative(partial(_seen_from, G, x, *pair), epsilon) for pair in ((u, w), (w, u))]
        (one, error), (other, more) = both
        slack = 10 * (error + more) + epsilon ** (1 / 3) * float(abs(one))
        require_close(one, other, slack, "symmetric is true, but the operator is not a gradient")


def _seen_from(G: Any, x: Array, along: Array, view: Array, t: float) -> float:
    return float(np.vdot(G(x + t * along), view))


def _check_resolvent(G: Any, x: Array, value: Array, epsilon: float, guess: Array) -> None:
    """x is the resolvent of x + step·G(x), also where G(x) is only one of a set of values."""
    # Without monotonicity, long steps may have several answers.
    for step in _STEPS if getattr(G, "monotone", None) else _STEPS[:1]:
        v = (x + step * value).astype(x.dtype)
        slack = np.sqrt(epsilon) * float(norm(x) + norm(v))
        for name, more in (("resolvent", ()), ("resolvent_from", (guess,))):
            if hasattr(G, name):
                answer = call(name, getattr(G, name), x.shape, v, step, *more)
                require_close(answer, x, slack, f"{name} does not solve x + {step:g}·G(x) = v")


def _check_batches(
    G: Any, x: Array, value: Array, epsilon: float, random: np.random.Generator
) -> None:
    if not hasattr(G, "batch"):
        return
    require(getattr(G, "rows", 0) >= 1, "An operator with batch needs rows, their number.")
    batches = np.array_split(random.permutation(G.rows), min(G.rows, 3))
    parts = [call("batch", G.batch, x.shape, x, rows) * len(rows) / G.rows for rows in batches]
    slack = np.sqrt(epsilon) * sum(float(norm(part)) for part in parts)
    require_close(sum(parts), value, slack, "The mean of batch over all rows is not the operator")


def _check_claims(G: Any, move: Array, change: Array, slack: float) -> None:
    if getattr(G, "monotone", None):
        complaint = "monotone is true, but ⟨G(x) − G(y), x − y⟩ < 0 for two of the points."
        require(np.vdot(change, move) >= -slack * norm(move), complaint)
    if (bound := getattr(G, "lipschitz", None)) is not None:
        complaint = f"lipschitz is {bound:g}, but G changes faster between two of the points."
        require(norm(change) <= bound * norm(move) * (1 + 1e-6) + slack, complaint)
