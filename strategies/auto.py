"""The choice of a strategy from what the operators offer."""

from dataclasses import replace
from typing import Unpack

from fedroot._linearised import packed_size
from fedroot._types import Array
from fedroot._wire import ProbeMonotonicity
from fedroot.strategies._runtime import Federation, Rule, Traits
from fedroot.strategies.acfeddr import AcFedDR
from fedroot.strategies.base import Options, Strategy
from fedroot.strategies.baselines import Scaffold
from fedroot.strategies.fedog import FedOG
from fedroot.strategies.newton import FedNewton

# Beyond these, FedNewton's rounds take seconds, or a simulation's client states several GB.
_MOST_UNKNOWNS = 2_000
_MOST_ENTRIES = 10**8


def choose(traits: Traits, dimension: int) -> tuple[type[Strategy], str]:
    """A strategy's class, and why it fits."""
    if traits.set_valued:
        return AcFedDR, "the operators are set-valued, so only their resolvents can be used"
    if not traits.jacobian:
        obstacle = "the operators offer no Jacobians"
    elif dimension > _MOST_UNKNOWNS:
        obstacle = f"{dimension:,} unknowns are too many for dense Jacobians"
    elif traits.clients * packed_size(dimension, traits.symmetric) > _MOST_ENTRIES:
        obstacle = f"{traits.clients:,} Jacobians of {dimension:,} unknowns take too much memory"
    else:
        size = "is 1 unknown" if dimension == 1 else f"are only {dimension:,} unknowns"
        return FedNewton, f"the operators have Jacobians, and there {size}"
    if traits.symmetric and traits.rows and not traits.monotone:
        return Scaffold, f"{obstacle}, and the loss has minibatches and may not be convex"
    if traits.nonmonotone:
        return FedOG, f"{obstacle}, and some operators are not monotone"
    return AcFedDR, obstacle


class Auto(Strategy):
    """The strategy that fits the operators, with its own defaults.

    That is FedNewton where there are Jacobians and at most 2,000 unknowns. Otherwise it is
    Scaffold for a network's loss, FedOG if an operator says that it is not monotone or shows
    that near x0, and AcFedDR for all else.

    >>> strategy = Auto(fraction_train=0.5)
    """

    def __init__(self, **options: Unpack[Options]) -> None:
        super().__init__(**options)

    def begin(self, x0: Array, federation: Federation) -> Rule:
        return self._select(federation.traits, x0.size)[0].begin(x0, federation)

    def _examine(self, x0: Array, federation: Federation) -> Traits:
        """One client that is not monotone can make AcFedDR diverge, even if the mean is."""
        traits = federation.traits
        if traits.monotone or traits.set_valued or choose(traits, x0.size)[0] is not AcFedDR:
            return traits
        return replace(traits, nonmonotone=federation.total(ProbeMonotonicity(x=x0)).count > 0)

    def _select(self, traits: Traits, dimension: int) -> tuple[Strategy, str]:
        kind, reason = choose(traits, dimension)
        return kind(**self.options), f"Chose {kind.__name__}: {reason}."
