"""SCAFFOLD, the server's half."""

from typing import Any

import numpy as np

from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import ControlVariate, ScaffoldSetup, ScaffoldStep
from fedroot.strategies._runtime import Federation
from fedroot.strategies.baselines.fedavg import FedAvgRule, LocalStrategy
from fedroot.strategies.baselines.survey import has_equal_probabilities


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
            equal_probabilities=has_equal_probabilities(federation),
            **self.local_run(federation),
        )

    def update(self, total: Any, count: int, federation: Federation) -> None:
        # A client's c_i changes by −(c + t) − (y − x)/h_i.
        velocity = total.velocity
        if has_equal_probabilities(federation):
            velocity = federation.smallest_probability / self.horizon() * total.dy
        sent = self._correction(federation).astype(np.float64, copy=False)
        self.c = self.c - (total.weight * sent + velocity) / federation.n
        average, h = self.average(total, count, federation)
        v = average + h * self.t
        self.x = federation.resolvent(v, h)
        self.t = (v - self.x) / h

    def _correction(self, federation: Federation) -> Array:
        """c + t, rounded as the clients will see it."""
        return (self.c + self.t).astype(federation.traits.dtype)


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

    def _rule(self, **fields: Any) -> ScaffoldRule:
        return ScaffoldRule(**fields, c=np.zeros(()), t=np.zeros(()))
