"""Curvature from long secants, for the gradient of a convex function that is flat in places.

A derivative sees nothing of a kink, however near. A secant across it does. In each direction the
secant is made so long that the function rises above its tangent by about a given `energy`. A kink
at distance r then counts as a curvature of energy/r², as it would in a logarithmic barrier. For a
smooth function the result tends to the Hessian as the energy falls.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from fedroot._linearised.differences import Partial
from fedroot._types import Array

_STRETCH = 8.0  # The most by which one trial lengthens or shortens a secant.


@dataclass(frozen=True)
class Frame:
    """Coordinates in which some positive semidefinite S is the identity."""

    axes: Array  # U, with UᵀSU = I.
    dual: Array  # U⁻ᵀ, which takes a gradient back to the original coordinates.

    @classmethod
    def of(cls, S: Array) -> Self:
        root = np.sqrt(np.where(S.diagonal() > 1e-200, S.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(S / np.outer(root, root))
        lengths = np.sqrt(np.maximum(values, 1e-13))
        return cls(vectors / lengths / root[:, None], vectors * lengths * root[:, None])


def curvature(G: Partial, x: Array, frame: Frame, energy: float, trials: int) -> Array:
    """A positive semidefinite matrix that accounts for the secants along the frame's axes."""
    secants = frame.axes.T @ _secants(G, x, frame.axes, energy, trials)
    # Across a kink the secants are not symmetric, but all of them are normal to it. The polar
    # factor keeps that direction, and leaves a Hessian as it is.
    left, values, _ = np.linalg.svd(secants)
    half = frame.dual @ (left * np.sqrt(values))
    return half @ half.T


def first_curvature(G: Partial, x: Array, energy: float) -> Array:
    """The same, where nothing is known yet of the coordinates' units."""
    diagonal = _secants(G, x, np.eye(x.size), energy, 30).diagonal()
    return curvature(G, x, Frame.of(np.diag(diagonal)), energy, 6)


def _secants(G: Partial, x: Array, axes: Array, energy: float, trials: int) -> Array:
    value = G(x)
    if value is None:
        return np.zeros_like(axes)

    def at(point: Array) -> Array:
        return value if (found := G(point)) is None else found

    columns = []
    for axis in axes.T:
        length, short, long = math.sqrt(energy), 0.0, math.inf
        for _ in range(trials):
            h, change = length, at(x + length * axis) - at(x - length * axis)
            ratio = max(h * float(axis @ change) / (2 * energy), 1e-9)
            short, long = (h, long) if ratio < 1 else (short, h)
            if 0.5 <= ratio <= 2 or long < 2 * short:
                break
            length = h * min(max(ratio**-0.6, 1 / _STRETCH), _STRETCH)
            if short and long < math.inf:
                length = math.sqrt(short * long)
        columns.append(change / (2 * h) * min(1.0, 2 / ratio))
    return np.column_stack(columns)
