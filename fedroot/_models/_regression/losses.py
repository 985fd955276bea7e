"""The losses of counts and of positive amounts, with a log link. Each is a `protocols.Loss`."""

import numpy as np

from fedroot._errors import InputError
from fedroot._types import Array


def exp(z: Array) -> Array:
    """exp(z), kept finite at the far points that a search may try."""
    return np.exp(np.clip(z, -300.0, 300.0))


class PoissonLoss:
    """Half the deviance of a count y with the mean exp(z)."""

    reach = 0.1

    def targets(self, y: Array) -> Array:
        if (y < 0).any():
            raise InputError("poisson needs counts, but the target has a negative value.")
        return y

    def value(self, z: Array, y: Array) -> Array:
        excess = np.minimum(z - np.log(np.where(y > 0, y, 1.0)), 300.0)
        return np.where(y > 0, y * (np.expm1(excess) - excess), exp(z))

    def derivative(self, z: Array, y: Array) -> Array:
        return exp(z) - y

    def second_derivative(self, z: Array, y: Array) -> Array:
        return exp(z)


class GammaLoss:
    """Half the deviance of an amount y with the mean exp(z)."""

    reach = 0.1

    def targets(self, y: Array) -> Array:
        if (y <= 0).any():
            raise InputError("gamma needs amounts above 0, but the target has one that is not.")
        return y

    def value(self, z: Array, y: Array) -> Array:
        shortfall = np.minimum(np.log(y) - z, 300.0)
        return np.expm1(shortfall) - shortfall

    def derivative(self, z: Array, y: Array) -> Array:
        return 1 - y * exp(-z)

    def second_derivative(self, z: Array, y: Array) -> Array:
        return y * exp(-z)
