"""The contract of a row's loss."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fedroot._errors import InputError
from fedroot._types import Array
from fedroot.problems import LinearModel, numbers
from fedroot.protocols import Loss
from fedroot.testing._compare import call, require, require_close, require_derivative
from fedroot.testing._operator import check_operator

_EPSILON = float(np.finfo(float).eps)


def check_loss(loss: Loss, y: ArrayLike, *, seed: int = 0) -> None:
    """Check the loss's derivatives, its convexity and its optional members on these targets.

    It then checks the `LinearModel` that the loss gives.

    >>> class Cosh:
    ...     def value(self, z, y): return np.cosh(z - y)
    ...     def derivative(self, z, y): return np.sinh(z - y)
    ...     def second_derivative(self, z, y): return np.cosh(z - y)
    >>> check_loss(Cosh(), [0.0, 1.0, -2.0])
    """
    random, given = np.random.default_rng(seed), numbers("y", y)
    if given.ndim == 0 or len(given) == 0:
        raise InputError("y must hold the targets of some rows.")
    model = LinearModel(random.standard_normal((len(given), 2)) / 2, given, loss=loss, l2=0.1)
    own: Any = loss
    targets = np.asarray(own.targets(given.copy())) if hasattr(own, "targets") else given
    scores = [size * random.standard_normal(len(given)) for size in (0.3, 1, 1, 3, 3)]
    if hasattr(own, "kinks"):
        scores += [z + kink for kink in np.atleast_2d(own.kinks(targets)) for z in scores]
    for z in scores:
        _check_at(own, z, targets)
    if hasattr(own, "kinks"):
        _check_pieces(own, scores, targets)
    elif getattr(own, "quadratic", False):
        first, last = (own.second_derivative(z, targets) for z in (scores[0], scores[-1]))
        require(np.array_equal(first, last), "quadratic is true, but second_derivative varies.")
    check_operator(model, seed=seed)


def _check_at(loss: Any, z: Array, y: Array) -> None:
    call("value", loss.value, z.shape, z, y)
    slopes = call("derivative", loss.derivative, z.shape, z, y)
    alone = call("derivative", loss.derivative, (1,), z[-1:], y[-1:])
    slack = 1e-9 * float(np.abs(slopes).max())
    require_close(alone, slopes[-1:], slack, "A row's derivative depends on the other rows")
    complaint = "derivative is not that of value"
    require_derivative(lambda t: loss.value(z + t, y), slopes, _EPSILON, complaint)
    if hasattr(loss, "kinks"):
        return
    curvature = call("second_derivative", loss.second_derivative, z.shape, z, y)
    complaint = "second_derivative is not that of derivative (a loss with corners needs kinks)"
    require_derivative(lambda t: loss.derivative(z + t, y), curvature, _EPSILON, complaint)
    require(curvature.min() >= 0, "second_derivative is negative, so the loss is not convex.")
    order = np.linspace(-4, 4, 9)[:, None] + z
    rises = np.diff([loss.derivative(row, y) for row in order], axis=0)
    require(rises.min() >= -slack, "derivative falls as z grows, so the loss is not convex.")
    if (bound := getattr(loss, "curvature_bound", None)) is not None:
        require(
            max(curvature.max(), rises.max()) <= bound * (1 + 1e-9),
            f"curvature_bound is {bound:g}, but the derivative grows faster.",
        )


def _check_pieces(loss: Any, scores: Sequence[Array], y: Array) -> None:
    order = np.sort(scores, axis=0)
    kinks = np.atleast_2d(loss.kinks(y))
    crossed = np.diff([(z > kinks).sum(axis=0) for z in order], axis=0) > 0
    rises = np.diff(np.array([loss.derivative(z, y) for z in order], dtype=float), axis=0)
    require(rises.min() >= 0, "derivative falls as z grows, so the loss is not convex.")
    require(not rises[~crossed].any(), "derivative changes between the kinks.")
