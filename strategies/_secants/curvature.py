"""The limited-memory BFGS matrix B, which stands in for the Hessian of the mean objective."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fedroot._linearised import Metric
from fedroot._schema import stored
from fedroot._types import Array

# A step whose cosine with the gradient's change is below this shows no curvature to trust.
_FLAT = 1e-8
# A stiffness below this share of the diagonal is what rounding left of it after centring.
_CANCELLED = 1e-13
# A stiffness falls by at most this factor in a pass. Curvature may vanish where a slope does not.
_SOFTENING = 1.3


@stored("curvature", "memory metric sigma steps changes")
@dataclass
class Curvature:
    """B is σ times a metric, updated by BFGS so that B·step = change for the last secants."""

    memory: int  # The most secants to keep.
    metric: Metric
    sigma: float = 1.0
    steps: list[Array] = field(default_factory=list)  # Of x.
    changes: list[Array] = field(default_factory=list)  # Of the gradient.

    def renew_metric(self, diagonal: Array, bias_column: Array | None) -> None:
        """Take the Hessian's diagonal after centring. Each array has a row for each output."""
        means, stiffness = np.zeros_like(diagonal), diagonal
        if bias_column is not None:
            weight = bias_column[:, -1:]
            np.divide(bias_column[:, :-1], weight, out=means[:, :-1], where=weight > 0)
            stiffness = np.maximum(diagonal - means * bias_column, _CANCELLED * diagonal)
        before = np.square(self.metric.scales)
        if self.steps:
            stiffness = np.maximum(stiffness, np.maximum(before / _SOFTENING, 1e-100))
        self.metric = Metric(means, np.sqrt(np.where(stiffness > 0, stiffness, before)))

    def learn(self, step: Array, change: Array) -> None:
        """Take in a secant. Where the objective is flat or concave, try longer steps instead."""
        s, y = self.metric.to_z(step), self.metric.pull(change)
        if not s @ y > _FLAT * np.linalg.norm(s) * np.linalg.norm(y):
            self.forget()
            self.sigma = max(self.sigma / 4, 1e-100)
            return
        self.sigma = float(y @ y / (s @ y))
        self.steps = [*self.steps, step][-self.memory :]
        self.changes = [*self.changes, change][-self.memory :]

    def forget(self) -> None:
        self.steps, self.changes = [], []

    def solve(self, gradient: Array) -> Array:
        """B⁻¹·gradient, by the two-loop recursion."""
        secants = [(s, y, s @ y) for s, y in zip(self.steps, self.changes, strict=True)]
        v, alphas = gradient.copy(), []
        for s, y, product in reversed(secants):
            alphas.append(s @ v / product)
            v -= alphas[-1] * y
        v = self.metric.to_x(self.metric.pull(v)) / self.sigma
        for (s, y, product), alpha in zip(secants, reversed(alphas), strict=True):
            v += (alpha - y @ v / product) * s
        return v

    def product(self) -> Callable[[Array], Array]:
        """The map v ↦ Bv. Each secant adds one square to B and takes one away."""
        count = 0
        roots = np.empty((2 * len(self.steps), self.metric.scales.size))
        signs = np.tile([1.0, -1.0], len(self.steps))

        def times(v: Array) -> Array:
            first = self.sigma * self.metric.push(self.metric.to_z(v))
            return first + (signs[:count] * (roots[:count] @ v)) @ roots[:count]

        for s, y in zip(self.steps, self.changes, strict=True):
            image = times(s)
            if s @ image > 0:  # Only rounding can break this.
                roots[count], roots[count + 1] = y / np.sqrt(s @ y), image / np.sqrt(s @ image)
                count += 2
        return times
