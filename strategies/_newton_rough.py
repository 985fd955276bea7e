"""What takes the place of FedNewton's trust region where Jacobians say too little.

The rule stays as it is. Only the clients' models are made differently, in
`clients/_newton_rough.py`, and those need no radius.
"""

from dataclasses import dataclass
from typing import Self

from fedroot._linearised import AffineInclusion
from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import (
    AffineModel,
    BarrierChange,
    BarrierModel,
    BarrierSetup,
    BarrierStep,
    ModelChange,
    NewtonSetup,
    NewtonStep,
    SecantSetup,
    SecantStep,
)
from fedroot.strategies._newton_safeguard import FIELDS, TrustRegion
from fedroot.strategies._runtime import Federation

# The barrier's width, as a share of the duality gap. A smaller one is faster at first, but then
# nearly separable rows throw x off.
_CENTRING = 0.36


@stored("long-secants", FIELDS)
@dataclass
class LongSecants(TrustRegion):
    """For the gradient of a convex function that is flat in places, or has kinks."""

    @classmethod
    def around(cls, x0: Array, federation: Federation) -> Self:
        return cls.at(federation.resolvent(x0, 1e-30))

    def setup(self, federation: Federation) -> NewtonSetup:
        return SecantSetup(x=self.x, triangle=federation.traits.symmetric)

    def request(self, federation: Federation) -> NewtonStep:
        return SecantStep(
            x=self.x,
            triangle=federation.traits.symmetric,
            clients=federation.n,
            stiffness=self.stiffness,
            renew=None,
        )

    def _check_first_step(self, problem: AffineInclusion, federation: Federation) -> None:
        """Only a steep G cuts the step short. Where it levels off, the next secants mend it."""
        whole, stiffness = self.x, self.stiffness
        super()._check_first_step(problem, federation)
        if self.blind:
            self.x, self.stiffness, self.wary, self.blind = whole, stiffness, 0, False

    def needs_stiffness(self, symmetric: bool) -> bool:
        return True


@stored("interior-point", f"{FIELDS} slack")
@dataclass
class InteriorPoint(TrustRegion):
    """For linear models whose loss has kinks. A barrier rounds them, and narrows with the gap."""

    slack: float = 0.0  # The mean of the clients' latest gaps, in the units of a score.

    def setup(self, federation: Federation) -> NewtonSetup:
        return BarrierSetup(x=self.x, triangle=federation.traits.symmetric)

    def rebuild(self, total: AffineModel, problem: AffineInclusion, federation: Federation) -> None:
        assert isinstance(total, BarrierModel)
        self.slack = total.slack / federation.n
        self.advance(problem)

    def request(self, federation: Federation) -> NewtonStep:
        return BarrierStep(
            x=self.x,
            triangle=federation.traits.symmetric,
            clients=federation.n,
            stiffness=None,
            renew=None,
            width=_CENTRING * max(self.slack, 0.0),
        )

    def judge(self, total: ModelChange, count: int, clients: int) -> None:
        assert isinstance(total, BarrierChange)
        super().judge(total, count, clients)
        self.slack += total.slack / clients
