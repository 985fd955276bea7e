"""When FedNewton gives up its trust region for one of the safeguards in `_newton_rough`."""

from abc import abstractmethod

from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import ProbeGradient
from fedroot.strategies._adaptation import FALLBACK_FIELDS, Fallback, Pace, Successor
from fedroot.strategies._newton_rough import InteriorPoint, LongSecants
from fedroot.strategies._newton_safeguard import TrustRegion
from fedroot.strategies._runtime import Federation, Rule, Traits, innermost


class SafeguardedRule(Rule):
    """What the fallback needs of FedNewton's rule."""

    safeguard: TrustRegion  # It holds x.

    @classmethod
    @abstractmethod
    def under(cls, safeguard: type[TrustRegion], x0: Array, federation: Federation) -> Rule:
        """A new rule, which starts from x0 under this kind of safeguard."""


@stored("newton-fallback", FALLBACK_FIELDS)
class NewtonFallback(Fallback):
    """Changes the safeguard if the Jacobians of a convex function prove blind, or x stalls."""

    def pace(self, traits: Traits) -> Pace:
        # On nearly separable data, the residual of a smooth convex loss can go up and down for many
        # passes while the loss falls. No other method would be quicker there.
        smooth = traits.jacobian and traits.symmetric and traits.monotone and not traits.kinks
        return Pace(passes=16 if smooth else 4, factor=0.3)

    def successor(self, x: Array, federation: Federation) -> Successor | None:
        under = innermost(self).under
        if federation.traits.kinks:
            rule = under(InteriorPoint, x, federation)
            return Successor("newton", "FedNewton with a barrier", rule, last=True)
        if federation.total(ProbeGradient(x=x)).count:
            return None
        rule = under(LongSecants, x, federation)
        return Successor("newton", "FedNewton with long secants", rule, last=True)

    def _review(self, federation: Federation) -> None:
        rule = innermost(self)
        if isinstance(rule, SafeguardedRule) and rule.safeguard.blind:
            # Other methods get their turn only if this one does stall.
            if following := NewtonFallback.successor(self, self.solution(), federation):
                self.hand_over(following, "The Jacobians vanish", federation)
            rule.safeguard.blind = False
        super()._review(federation)
