"""SCAFFOLD, the server's half."""

from typing import Any

import numpy as np

from fedroot._numerics import blockwise
from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import ControlVariate, ScaffoldSetup, ScaffoldStep
from fedroot.strategies._runtime import Federation
from fedroot.strategies.baselines.fedavg import FedAvgRule, LocalStrategy
from fedroot.strategies.baselines.survey import Findings, has_equal_probabilities


@stored("scaffold", "x lr epochs batch_size mean_steps divisor mu c t")
class ScaffoldRule(FedAvgRule):
    c: Array  # The mean of weight_i·c_i.
    t: Array  # An element of T(x).

    def setup(self, federation: Federation) -> ScaffoldSetup:
        return ScaffoldSetup(dimension=federation.dimension)

    def rebuild(self, total: ControlVariate, federation: Federation) -> None:
        self.c = total.c / federation.n

    def request(self, federation: Federation) -> ScaffoldStep:
        return ScaffoldStep(
            c=self._correction(federation),
            implied=self._is_implied(federation),
            **self.local_run(federation),
        )

    def update(self, total: Any, count: int, federation: Federation) -> None:
        # A client's c_i changes by −(c + t) − (y − x)/h_i.
        velocity, factor, n = total.velocity, 1.0, federation.n
        if self._is_implied(federation):
            velocity, factor = total.dy, federation.smallest_probability / self.horizon()

        def changed(c: Array, t: Array, velocity: Array) -> Array:
            sent = (c + t).astype(federation.traits.dtype).astype(np.float64, copy=False)
            return c - (total.weight * sent + factor * velocity) / n

        self.c = blockwise(changed, self.c, self.t, velocity)
        self.x, h = self.average(total, count, federation)
        if federation.has_resolvent:
            v = self.x + h * self.t
            self.x = federation.resolvent(v, h)
            self.t = (v - self.x) / h

    def _correction(self, federation: Federation) -> Array:
        """c + t, rounded as the clients will see it."""
        return blockwise(lambda c, t: (c + t).astype(federation.traits.dtype), self.c, self.t)

    def _is_implied(self, federation: Federation) -> bool:
        """Whether the sum of the moves tells how the control variates changed."""
        return has_equal_probabilities(federation)


@stored("scaffold-with-optimisers", "x lr epochs batch_size mean_steps divisor mu c t")
class ScaffoldWithOptimisers(ScaffoldRule):
    """An optimiser's move does not tell the gradients behind it, so clients send both."""

    def _is_implied(self, federation: Federation) -> bool:
        return False


class Scaffold(LocalStrategy):
    """SCAFFOLD: local steps with control variates, which cancel the clients' drift.

    A local step is y ← y − lr·(g_i(y) − c_i + c + t), and c_i then becomes the mean of the values
    g_i on the way (option II). c is the mean of all c_i. t ∈ T(x) is what the resolvent last took
    off, and is put back before the next: x ← J(mean y + h·t, h). So the root is a fixed point, with
    T too. The parameters are FedAvg's. Karimireddy et al., arXiv 1910.06378.

    >>> strategy = Scaffold(lr=0.1, epochs=5, batch_size=32)
    """

    name = "scaffold"
    _reach = 20.0  # Long local runs make the control variates oscillate.
    _decay = 0.5

    def _rule(self, x0: Array, found: Findings) -> ScaffoldRule:
        kind = ScaffoldWithOptimisers if found.optimised else ScaffoldRule
        return kind(x=x0, **found.plan(), c=np.zeros(()), t=np.zeros(()))
