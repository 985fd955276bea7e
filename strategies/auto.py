"""The choice of a strategy from what the operators offer."""

import copy
from dataclasses import replace
from typing import Unpack

from fedroot._linearised import packed_size
from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import ProbeGradient, ProbeMonotonicity
from fedroot.strategies._adaptation import FALLBACK_FIELDS, Pace, Successor
from fedroot.strategies._newton_fallback import NewtonFallback
from fedroot.strategies._runtime import Federation, Rule, Traits
from fedroot.strategies.acfeddr import AcFedDR
from fedroot.strategies.base import Options, Strategy
from fedroot.strategies.baselines import Scaffold
from fedroot.strategies.fedog import FedOG
from fedroot.strategies.newton import FedNewton
from fedroot.strategies.quasi_newton import FedQuasiNewton

# Beyond these, FedNewton's rounds take seconds, or a simulation's client states several GB.
_MOST_UNKNOWNS = 2_000
_MOST_ENTRIES = 10**8
# A Jacobian from differences takes two calls of the operator for each unknown.
_MOST_DIFFERENCED = 200

_CHOICES = (FedNewton, FedQuasiNewton, Scaffold, FedOG, AcFedDR)


def choose(traits: Traits, dimension: int) -> tuple[type[Strategy], str]:
    """A strategy's class, and why it fits."""
    network = traits.symmetric and traits.rows and not traits.monotone
    few = "there is 1 unknown" if dimension == 1 else f"there are only {dimension:,} unknowns"
    if traits.set_valued and not traits.kinks:
        return AcFedDR, "the operators are set-valued, so only their resolvents can be used"
    if not (traits.jacobian or traits.kinks) and (network or dimension > _MOST_DIFFERENCED):
        obstacle = "the operators offer no Jacobians"
    elif dimension > _MOST_UNKNOWNS:
        obstacle = f"{dimension:,} unknowns are too many for dense Jacobians"
    elif traits.clients * packed_size(dimension, traits.symmetric) > _MOST_ENTRIES:
        obstacle = f"{traits.clients:,} Jacobians of {dimension:,} unknowns take too much memory"
    elif traits.set_valued:
        return FedNewton, f"a barrier can round the loss's kinks, and {few}"
    elif traits.jacobian:
        return FedNewton, f"the operators have Jacobians, and {few}"
    else:
        return FedNewton, f"{few}, so differences can stand in for Jacobians"
    if traits.set_valued:
        return AcFedDR, obstacle
    if traits.symmetric and traits.objective and traits.monotone:
        return FedQuasiNewton, f"{obstacle}, and the loss is convex"
    if network:
        return Scaffold, f"{obstacle}, and the loss has minibatches and may not be convex"
    if traits.nonmonotone:
        return FedOG, f"{obstacle}, and some operators are not monotone"
    return AcFedDR, obstacle


@stored("auto-fallback", FALLBACK_FIELDS)
class AutoFallback(NewtonFallback):
    """After FedNewton's own means come AcFedDR, which needs monotone operators, and then FedOG."""

    def pace(self, traits: Traits) -> Pace:
        return super().pace(traits) if self.name == FedNewton.name else Pace(passes=25, factor=0.9)

    def successor(self, x: Array, federation: Federation) -> Successor | None:
        if self.name == FedNewton.name and (secants := super().successor(x, federation)):
            return secants
        monotone = federation.traits.monotone
        # Near a constraint the probe would look outside T's domain, where anything may happen.
        unprobed = monotone or (federation.has_resolvent and not federation.traits.nonmonotone)
        if self.name != AcFedDR.name and (unprobed or not _turns_back(x, federation)):
            return Successor(AcFedDR.name, "AcFedDR", AcFedDR().begin(x, federation), monotone)
        if self.name == AcFedDR.name and not federation.total(ProbeGradient(x=x)).count:
            return None  # On a convex function FedOG would only be slower.
        return Successor(FedOG.name, "FedOG", FedOG().begin(x, federation), last=True)


def _turns_back(x: Array, federation: Federation) -> bool:
    """One client that is not monotone can make AcFedDR diverge, even if the mean is."""
    return federation.traits.nonmonotone or federation.total(ProbeMonotonicity(x=x)).count > 0


class Auto(Strategy):
    """The strategy that fits the operators, with its own defaults.

    That is FedNewton for up to 2,000 unknowns, or 200 if the operators have no Jacobians. Beyond
    that it is FedQuasiNewton for a smooth convex loss, Scaffold for a network's loss, FedOG if an
    operator says that it is not monotone or shows that near x0, and AcFedDR for all else.

    If progress stalls, another method goes on from the best point so far. The result's `reason`
    tells of both.

    >>> strategy = Auto(fraction_train=0.5)
    """

    _begun: type[Strategy] | None = None

    def __init__(self, **options: Unpack[Options]) -> None:
        super().__init__(**options)

    def begin(self, x0: Array, federation: Federation) -> Rule:
        traits = federation.traits
        chosen = self._select(traits, x0.size)[0]
        rule = chosen.begin(x0, federation)
        last = isinstance(chosen, FedOG | Scaffold) or (
            chosen.name == "acfeddr" and traits.monotone
        )
        if last or traits.set_valued:
            return rule
        rule = rule.rule if isinstance(rule, NewtonFallback) else rule
        return AutoFallback(rule=rule, name=chosen.name, best=x0)

    def _examine(self, x0: Array, federation: Federation) -> Traits:
        traits = federation.traits
        if traits.monotone or traits.set_valued or choose(traits, x0.size)[0] is not AcFedDR:
            return traits
        return replace(traits, nonmonotone=_turns_back(x0, federation))

    def _as_begun(self, name: str) -> Strategy:
        """An earlier version may have chosen otherwise, and a run goes on as it began."""
        resumed = copy.copy(self)
        resumed._begun = next((kind for kind in _CHOICES if kind.name == name), None)
        return resumed

    def _select(self, traits: Traits, dimension: int) -> tuple[Strategy, str]:
        kind, reason = choose(traits, dimension)
        if self._begun not in (None, kind):
            kind, reason = self._begun or kind, "the run began with it"
        return kind(**self.options), f"Chose {kind.__name__}: {reason}."
