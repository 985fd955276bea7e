"""What the checks share: careful calls, and comparisons that allow for rounding."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fedroot._types import Array


def require(condition: Any, complaint: str) -> None:
    """As `assert`, which `python -O` would skip."""
    if not condition:
        raise AssertionError(complaint)


def call(what: str, function: Callable[..., Any], shape: tuple[int, ...], *arguments: Any) -> Array:
    """The result, which must be finite, have this shape, and come out the same a second time."""
    results = []
    for _ in range(2):
        result = function(*(np.copy(a) if isinstance(a, np.ndarray) else a for a in arguments))
        result = np.array(result.toarray() if hasattr(result, "toarray") else result, dtype=float)
        require(result.shape == shape, f"{what} returned shape {result.shape}, not {shape}.")
        require(np.isfinite(result).all(), f"{what} returned NaN or infinity.")
        results.append(result)
    require(
        np.array_equal(results[0], results[1]),
        f"{what} gave two results for the same arguments. It must not depend on earlier calls.",
    )
    return results[0]


def require_close(found: Any, expected: Any, slack: float, complaint: str) -> None:
    error = float(np.linalg.norm(np.subtract(found, expected)))
    size = max(float(np.linalg.norm(found)), float(np.linalg.norm(expected)))
    require(error <= slack, f"{complaint}: it is off by {error:.2g}, in a size of {size:.2g}.")


def derivative(function: Callable[[float], Any], epsilon: float) -> tuple[Array, float]:
    """The derivative at 0 and its likely error, from the spacing that suits the unknown units."""
    best, error, coarser = np.array(np.nan), np.inf, np.array(np.nan)
    for h in (10.0**-power for power in range(1, 12)):
        with np.errstate(all="ignore"):
            after, before = np.asarray(function(h), float), np.asarray(function(-h), float)
            slope = (after - before) / (2 * h)
            noise = 100 * epsilon * float(np.linalg.norm(after) + np.linalg.norm(before)) / h
            doubt = float(np.linalg.norm(slope - coarser)) + noise
        if doubt < error:
            best, error = slope, doubt
        coarser = slope
    return best, error


def require_derivative(
    function: Callable[[float], Any], claimed: Any, epsilon: float, complaint: str
) -> None:
    slope, error = derivative(function, epsilon)
    slack = 10 * error + epsilon ** (1 / 3) * float(np.linalg.norm(claimed))
    require_close(claimed, slope, slack, complaint)
