"""Restarts around the plain rule of AcFedDR or FedDR."""

from typing import Any

from fedroot._schema import stored
from fedroot._wire import EpochSetup, EpochStep, Movement, WrappedReply
from fedroot.strategies._adaptation.epochs import Epochs
from fedroot.strategies._adaptation.momentum import Momentum
from fedroot.strategies._runtime import Federation, Wrapper


@stored("restarts", "rule epochs beta_adapts first_beta near_root age momentum")
class Restarts(Wrapper):
    """Ends each epoch by dropping the momentum, and may change β and r or extrapolate."""

    epochs: Epochs
    beta_adapts: bool
    first_beta: float
    near_root: bool  # Whether x0 is.
    age: int = 0  # The rounds since the last restart.
    momentum: Momentum | None = None  # None if there is no r to adapt.

    def setup(self, federation: Federation) -> EpochSetup:
        # Near the root, u_i = û would throw away the progress that û stands for.
        warm = bool(self.near_root or self.age or self.epochs.epoch)
        warm = warm and not federation.traits.set_valued
        return EpochSetup(inner=self.rule.setup(federation), warm=warm, **self._announcement())

    def rebuild(self, total: WrappedReply, federation: Federation) -> None:
        self.rule.rebuild(total.inner, federation)
        self.epochs.behind, self.epochs.origin = 0, None

    def request(self, federation: Federation) -> EpochStep:
        inner = self.rule.request(federation)
        return EpochStep(
            inner=inner, age=self.age, first_beta=self.first_beta, **self._announcement()
        )

    def update(self, total: Movement, count: int, federation: Federation) -> None:
        self.rule.update(total.inner, count, federation)
        self.epochs.note(total, count)
        if self.momentum is not None:
            self.momentum.note(total)
        self.age += 1
        if self.age == self.epochs.length:
            self._restart(federation)

    def _announcement(self) -> dict[str, Any]:
        """What a client needs to catch up."""
        return self.epochs.announce() | {"beta": self.rule.beta}

    def _restart(self, federation: Federation) -> None:
        """A change of β leaves û and each (u_i − û)/β as they are."""
        rule, epochs = self.rule, self.epochs
        ratio = epochs.balance() if self.beta_adapts else 1.0
        if federation.traits.nonmonotone:
            ratio = min(ratio, self.first_beta / rule.beta)
        r = self.momentum and self.momentum.next_r(rule.r, epochs)
        u_bar = epochs.advance(rule.u_bar, rule.u_hat, ratio, federation)
        rule.beta, rule.omega, self.age = ratio * rule.beta, ratio * rule.omega, 0
        if r is not None and not epochs.ends:  # Extrapolation needs the same map in each epoch.
            rule.r = r
        rule.restart(u_bar, federation)
