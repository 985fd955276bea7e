"""The built-in losses of a row's score z. Each is a `fedroot.protocols.Loss`."""

import numpy as np

from fedroot._checks import number
from fedroot._errors import InputError
from fedroot._types import Array
from fedroot.problems import _checks


def sigmoid(z: Array) -> Array:
    """1 / (1 + exp(−z)), with a small relative error in both tails."""
    return 1 / (1 + np.exp(np.minimum(-z, 700.0)))


class SquaredLoss:
    """½ (z − y)²."""

    curvature_bound = 1.0
    quadratic = True

    def targets(self, y: Array) -> Array:
        return _checks.numbers("y", y, (len(y),))

    def value(self, z: Array, y: Array) -> Array:
        return np.square(z - y) / 2

    def derivative(self, z: Array, y: Array) -> Array:
        return z - y

    def second_derivative(self, z: Array, y: Array) -> Array:
        return np.ones_like(z)


class LogisticLoss:
    """log(1 + exp(−y z)), for y = ±1."""

    curvature_bound = 0.25
    reach = 0.1

    def targets(self, y: Array) -> Array:
        return _checks.signs(y, len(y))

    def value(self, z: Array, y: Array) -> Array:
        return np.maximum(-y * z, 0) + np.log1p(np.exp(-np.abs(z)))

    def derivative(self, z: Array, y: Array) -> Array:
        return y / (-1 - np.exp(np.minimum(y * z, 700.0)))

    def second_derivative(self, z: Array, y: Array) -> Array:
        # The floor keeps products clear of subnormal numbers, which are slow.
        e = np.exp(-np.minimum(np.abs(z), 300.0))
        return e / np.square(1 + e)


class HingeLoss:
    """max(0, 1 − y z), for y = ±1. At the kink its slope is taken as 0."""

    def targets(self, y: Array) -> Array:
        return _checks.signs(y, len(y))

    def kinks(self, y: Array) -> Array:
        return y[None]

    def value(self, z: Array, y: Array) -> Array:
        return np.maximum(1 - y * z, 0)

    def derivative(self, z: Array, y: Array) -> Array:
        return -y * (y * z < 1)

    def second_derivative(self, z: Array, y: Array) -> Array:
        return np.zeros_like(z)


class HuberLoss:
    """½ (z − y)² for errors up to `delta`, and from there on a straight line."""

    curvature_bound = 1.0
    targets = SquaredLoss.targets

    def __init__(self, delta: float) -> None:
        self.delta = number("delta", delta, above=0)
        self._corner = self.delta  # By this a barrier knows the loss as a rounded |z − y|.

    def value(self, z: Array, y: Array) -> Array:
        slope = self.derivative(z, y)
        return slope * (z - y - slope / 2)

    def derivative(self, z: Array, y: Array) -> Array:
        return np.clip(z - y, -self.delta, self.delta)

    def second_derivative(self, z: Array, y: Array) -> Array:
        return (np.abs(z - y) <= self.delta).astype(float)


class PinballLoss:
    """quantile·(y − z) where the score is too low, and (1 − quantile)·(z − y) where too high."""

    targets = SquaredLoss.targets

    def __init__(self, quantile: float) -> None:
        self.quantile = number("quantile", quantile)
        if not 0 < self.quantile < 1:
            raise InputError(f"quantile must lie between 0 and 1, as 0.9 does, not {quantile}.")

    def kinks(self, y: Array) -> Array:
        return y[None]

    def value(self, z: Array, y: Array) -> Array:
        return self.derivative(z, y) * (z - y)

    def derivative(self, z: Array, y: Array) -> Array:
        return (z > y) - self.quantile

    def second_derivative(self, z: Array, y: Array) -> Array:
        return np.zeros_like(z)
