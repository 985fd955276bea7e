"""FedQuasiNewton, the server's half: limited-memory BFGS on sums over all clients.

    down     a trial point, the same in every round of a pass over the clients
    up       f_i and G_i there;  from a linear model, also the Hessian's diagonal and bias column
    server   after a pass, the secant from x to the trial point updates B
             if the objective fell enough:  x ← the trial point
             the next trial is x + t·d, where 0 ∈ Gx + Bd + T(x + d), and t ≤ 1 keeps the step
             within twice the last good one, or half of one that failed

The sums are the pooled problem's, so the run does not depend on how the rows are split.
"""

import math
from dataclasses import dataclass, fields
from typing import Any, Unpack

import numpy as np

from fedroot import _checks
from fedroot._errors import InputError
from fedroot._linearised import Metric, Reach
from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import Derivatives, Differentiate
from fedroot.strategies._runtime import Federation, Pass, Rule, Traits
from fedroot.strategies._secants import Curvature, proximal_step
from fedroot.strategies.base import Options, Strategy

# A trial must achieve this share of the fall that the slope promises.
_SUFFICIENT = 1e-4
# A trial is wild if the best point on the way to it is within this share of its step.
_WILD = 0.01
# A step is at most so many times as long as the good one before it.
_GROWTH = 2.0
# A trial at which a client's objective is this many times the sum of all is not worth a gradient.
_CEILING = 1e6
# An objective is taken to be off by up to so many rounding errors.
_NOISE = 1e3
# By default the server keeps about so many numbers of steps, within these counts of secants.
_REMEMBERED, _FEWEST_SECANTS, _MOST_SECANTS = 2_000_000, 10, 100


@stored("evaluated", "objective size gradient")
@dataclass
class Evaluated:
    """The clients' means at a point."""

    objective: float
    size: float
    gradient: Array


@stored("quasi-newton", "x at_x trial xi current sums curvature reach")
class QuasiNewtonRule(Rule):
    x: Array  # The best point so far.
    at_x: Evaluated | None = None  # None in the first pass, whose trial point is x.
    trial: Array
    xi: Array  # The element of T(x + d) that the step to the trial point came with.
    current: Pass
    sums: dict[str, Any]  # Of the replies so far in this pass.
    curvature: Curvature
    reach: Reach | None  # None if there is no T.

    def request(self, federation: Federation) -> Differentiate:
        self.current.summon(federation)
        traits, at_x = federation.traits, self.at_x
        ceiling = None if at_x is None else _CEILING * (1 + federation.n * at_x.size)
        linear = bool(traits.outputs)
        return Differentiate(x=self.trial, ceiling=ceiling, linear=linear, bias=traits.bias)

    def update(self, total: Derivatives, count: int, federation: Federation) -> None:
        for field in fields(total):
            if (term := getattr(total, field.name)) is not None:
                self.sums[field.name] = self.sums.get(field.name, 0) + term / federation.n
        self.current.note(federation)
        if self.current.complete or total.outside:
            self._plan(self._judge(Derivatives(**self.sums), federation), federation)
            self.current, self.sums = Pass.begin(federation), {}

    def _judge(self, means: Derivatives, federation: Federation) -> float:
        """Learn from a pass, and move if its point is better. Returns how long a step may be."""
        step, curvature = self.trial - self.x, self.curvature
        if means.outside:
            return 0.1 * self._length(step)
        assert means.gradient is not None
        ridge = np.full(curvature.metric.scales.shape, means.ridge)
        ridge[:, -1] *= not federation.traits.bias
        found = Evaluated(means.objective, means.size, means.gradient + ridge.ravel() * self.trial)
        if self.at_x is not None and (share := self._shortening(found, federation)) < 1:
            if share <= _WILD:  # So far out, the secant would tell nothing of the curvature at x.
                return _WILD * self._length(step)
            curvature.learn(step, found.gradient - self.at_x.gradient)
            return self._length(step) / 2
        if federation.traits.outputs:
            assert means.diagonal is not None
            bias_column = means.bias_column if federation.traits.bias else None
            curvature.renew_metric(
                means.diagonal.reshape(ridge.shape) + ridge,
                None if bias_column is None else bias_column.reshape(ridge.shape),
            )
        if self.at_x is not None and step.any():
            curvature.learn(step, found.gradient - self.at_x.gradient)
        self.x, self.at_x = self.trial, found
        return _GROWTH * self._length(step) if step.any() else math.inf

    def _shortening(self, found: Evaluated, federation: Federation) -> float:
        """1 if the trial is good, and else the share of its step at which a parabola is lowest.

        T's penalty is convex, so it rises by at most ξ·step. Its value is never needed.
        """
        assert self.at_x is not None
        step, before = self.trial - self.x, self.at_x
        slope, rise = (before.gradient + self.xi) @ step, found.objective - before.objective
        # Near the minimum, rounding hides the change of the objective, but not of its gradient.
        trapezoid = float((before.gradient + found.gradient) @ step) / 2
        if abs(rise - trapezoid) <= _NOISE * np.finfo(federation.traits.dtype).eps * before.size:
            rise = trapezoid
        if federation.traits.monotone:
            rise = min(rise, float(found.gradient @ step))  # A convex function cannot rise more.
        rise += float(self.xi @ step)
        if rise <= _SUFFICIENT * slope:
            return 1.0
        return float(-slope / (2 * (rise - slope))) if slope < 0 else 0.0

    def _plan(self, longest: float, federation: Federation) -> None:
        """Set the next trial point."""
        assert self.at_x is not None
        x, gradient = self.x, self.at_x.gradient
        if self.reach is None:
            self.trial = x - self.curvature.solve(gradient)
        else:
            J_T = federation.resolvent
            self.trial, self.xi = proximal_step(x, gradient, self.curvature, J_T, self.reach)
        if (length := self._length(self.trial - x)) > longest:
            self.trial = x + longest / length * (self.trial - x)

    def _length(self, step: Array) -> float:
        return float(np.linalg.norm(self.curvature.metric.to_z(step)))

    def parameters(self) -> dict[str, Any]:
        return {"memory": self.curvature.memory}


class FedQuasiNewton(Strategy):
    """Limited-memory BFGS on sums, for smooth objectives with any number of unknowns.

    A step takes one pass over all clients, which is 1/`fraction_train` rounds. A client gets one
    vector, sends at most three, and keeps no state. How the rows are split makes no difference.
    Any resolvent may be given, and L1 gives exact zeros. The operators must be gradients
    (`symmetric`) with an `objective`. Linear models also send their Hessian's diagonal, so their
    columns need no scaling. Each client is heard once in a pass, so `sampling` and `probabilities`
    set only the order.

    memory: how many steps the server remembers. By default 100, or fewer beyond 20,000 unknowns.

    >>> strategy = FedQuasiNewton(fraction_train=1.0)
    """

    _takes_local_steps = False

    name = "quasi-newton"

    def __init__(self, *, memory: int | None = None, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        self._memory = None if memory is None else _checks.whole("memory", memory, least=1)

    def check(self, traits: Traits, dimension: int) -> None:
        super().check(traits, dimension)
        if not (traits.symmetric and traits.objective):
            raise InputError(
                "FedQuasiNewton minimises, so every operator must be a gradient, with "
                "symmetric = True and an objective(x) method. Add those, or use AcFedDR or FedOG."
            )

    def begin(self, x0: Array, federation: Federation) -> Rule:
        # If x0 has the wrong length, the operators will say so.
        outputs, reach = math.gcd(federation.traits.outputs or 1, x0.size), None
        if federation.has_resolvent:
            reach = Reach.of(federation.resolvent, x0.size, outputs)
            x0 = federation.resolvent(x0, 1e-30)  # Every trial point then meets T's constraints.
        memory = self._memory or min(max(_REMEMBERED // x0.size, _FEWEST_SECANTS), _MOST_SECANTS)
        zeros = np.zeros_like(x0).reshape(outputs, -1)
        return QuasiNewtonRule(
            x=x0,
            trial=x0,
            xi=np.zeros_like(x0),
            current=Pass.begin(federation),
            sums={},
            curvature=Curvature(memory, Metric(means=zeros, scales=zeros + 1)),
            reach=reach,
        )
