"""A change of variables x = Pz for linear models, which centres and scales their columns."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fedroot._linearised.resolvent import coupled_coordinates
from fedroot._schema import stored
from fedroot._types import Array, Indexes, Resolvent


@stored("metric", "means scales")
@dataclass(frozen=True)
class Metric:
    """For weights w and a bias b, z is scales · (w, b + means·w). The metric is ‖z‖.

    A row a then has the same score in z as the row (a − means) / scales has. Each array has one
    entry for each column, or one such row for each of the model's outputs. The bias is the last
    column, and its mean counts as zero. So do all means if there is no bias.

    The methods take flat vectors, or a matrix with one in each row.
    """

    means: Array
    scales: Array

    def to_z(self, x: Array) -> Array:
        """P⁻¹x."""
        z = self._rows(x).copy()
        z[..., -1] += np.vecdot(z, self.means)
        return (z * self.scales).reshape(x.shape)

    def to_x(self, z: Array) -> Array:
        """Pz."""
        x = self._rows(z) / self.scales
        x[..., -1] -= np.vecdot(x, self.means)
        return x.reshape(z.shape)

    def pull(self, gradient: Array) -> Array:
        """Pᵀg, which is the gradient with respect to z."""
        g = self._rows(gradient)
        return ((g - g[..., -1:] * self.means) / self.scales).reshape(gradient.shape)

    def push(self, gradient: Array) -> Array:
        """Undo `pull`."""
        g = self._rows(gradient) * self.scales
        return (g + g[..., -1:] * self.means).reshape(gradient.shape)

    def fitted_to(self, reach: "Reach") -> Self:
        """The nearest metric in which T's own resolvent still serves.

        Coordinates that T couples share a scale, and nothing is centred if T acts on a bias.
        Scales become powers of two, so there are few of them, and a bound is met to the last bit.
        """
        powers = np.log2(self.scales)
        if reach.coupled.size:
            shared = reach.coupled % powers.size
            powers.flat[shared] = powers.flat[shared].mean()
        means = self.means if reach.free_bias else np.zeros_like(self.means)
        return replace(self, means=means, scales=2.0 ** np.round(powers))

    def resolvent(self, J: Resolvent, dimension: int) -> Resolvent:
        """The resolvent of T in z, for a metric that is fitted to T. It calls J once a scale."""
        scales = np.resize(self.scales, dimension)
        levels = [(float(scale), np.flatnonzero(scales == scale)) for scale in np.unique(scales)]

        def resolve(v: Array, step: float) -> Array:
            w, z = v / scales, np.empty_like(v)
            for scale, members in levels:
                z[members] = scale * J(w, step / scale**2)[members]
            return z

        return resolve

    def _rows(self, vectors: Array) -> Array:
        return vectors.reshape(*vectors.shape[:-1], -1, self.scales.shape[-1])


@stored("reach", "coupled free_bias")
@dataclass(frozen=True)
class Reach:
    """Which coordinates T ties to others, and whether it leaves each output's last one alone."""

    coupled: Indexes
    free_bias: bool

    @classmethod
    def of(cls, J: Resolvent, dimension: int, outputs: int) -> Self:
        """Found by calling T's resolvent, at sizes from tiny to huge."""
        coupled = coupled_coordinates(J, dimension)
        biases = np.arange(dimension).reshape(outputs, -1)[:, -1]
        direction = np.random.default_rng(0).uniform(1, 2, dimension)
        points = (sign * 10.0**power * direction for power in range(-12, 25, 4) for sign in (1, -1))
        free = all(np.array_equal(J(v, 1.0 + abs(v[0]))[biases], v[biases]) for v in points)
        return cls(coupled, free and not np.isin(biases, coupled).any())
