"""Checks of what users pass to the built-in operators."""

import numpy as np
from numpy.typing import ArrayLike

from fedroot._checks import number
from fedroot._errors import InputError
from fedroot._types import Array
from fedroot.protocols import Loss


def numbers(name: str, value: ArrayLike, shape: tuple[int, ...] | None = None) -> Array:
    """A finite float64 array, of this shape if one is given."""
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers ({error}).") from None
    if shape is not None and array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, not {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinite values.")
    return array


def signs(y: ArrayLike, rows: int) -> Array:
    """Two-class labels as ±1."""
    labels = numbers("y", y, (rows,))
    others = labels[labels != 1]
    if not (np.all(others == 0) or np.all(others == -1)):
        found = ", ".join(f"{label:g}" for label in np.unique(labels)[:5])
        raise InputError(
            f"y must hold 0 and 1, or -1 and 1, not {found}: pass y == positive_label."
        )
    return np.where(labels == 1, 1.0, -1.0)


def targets(loss: Loss, y: ArrayLike, rows: int) -> Array:
    """A copy of the targets, as the loss wants them."""
    if isinstance(loss, type):
        raise InputError(f"The loss is a class. Pass an instance: {loss.__name__}().")
    needed = ["value", "derivative", *["second_derivative"] * (not hasattr(loss, "kinks"))]
    for method in needed:
        if not callable(getattr(loss, method, None)):
            raise InputError(f"The loss has no method {method}(z, y): see fedroot.protocols.Loss.")
    array = numbers("y", y).copy()
    # A single column would broadcast against the scores into a square.
    if array.shape != (rows,) and not (array.shape[:-1] == (rows,) and array.shape[1] > 1):
        raise InputError(f"y must have shape {(rows,)}, not {array.shape}.")
    return np.asarray(loss.targets(array)) if hasattr(loss, "targets") else array


def row_weights(sample_weight: ArrayLike | None, rows: int) -> Array | None:
    if sample_weight is None:
        return None
    weights = numbers("sample_weight", sample_weight, (rows,)).copy()
    if weights.min() < 0:
        raise InputError(f"sample_weight must be at least 0, not {weights.min():g}.")
    return weights


def strengths(l2: float, weight: float) -> tuple[float, float]:
    return number("l2", l2, least=0), number("weight", weight, above=0)


def point(x: ArrayLike, dimension: int) -> Array:
    array = np.asarray(x, dtype=float)
    if array.shape != (dimension,):
        raise InputError(
            f"This operator takes vectors of length {dimension}, not shape {array.shape}: "
            "start from numpy.zeros(operator.dimension)."
        )
    return array
