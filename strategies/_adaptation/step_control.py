"""FedOG's first parameters, and how λ and η then follow what the clients report."""

import math
from typing import Any, NamedTuple

from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import ControlledStep, EstimateLipschitz, Slopes, ValueSetup
from fedroot.messages import Request
from fedroot.strategies._runtime import Federation, Wrapper

# The most that λ may grow at once is its pace, which builds up until λ has to fall sharply.
_FASTEST_PACE = 3.0
_PACE_GROWTH = 1.2
_SHARP = 0.75
# A certificate this many times above its low means that η is too large.
_ALARM = 4.0
_ETA_GROWTH = 1.1
_LEAST_SHARE = 1 / 64
# For so many sweeps the certificate may rise through no fault of η: at first, while the clients'
# points part, and after a sharp fall of λ.
_SETTLING = 2
# A change of λ takes a few rounds to show, even if every client works in each.
_FEWEST_ROUNDS = 4


class _Defaults(NamedTuple):
    aim: float  # For λ times the slope of G_i. From 1 on, I − λG_i is no longer invertible.
    gamma: float
    relaxation: float  # How far a client moves towards û.


def _defaults(federation: Federation) -> _Defaults:
    """Gradients bear an overshoot, and rotations need optimism."""
    if federation.traits.symmetric:
        return _Defaults(aim=0.8, gamma=0.1, relaxation=1.9)
    return _Defaults(aim=0.65, gamma=0.5, relaxation=1.2)


def first_fedog_parameters(
    lam: float | None,
    eta: float | None,
    gamma: float | None,
    theory: bool,
    x0: Array,
    federation: Federation,
) -> tuple[float, float, float]:
    """λ, η and γ, with those that are None filled in."""
    p, L = federation.smallest_probability, 1.0
    if lam is None or (theory and eta is None):
        L = federation.total(EstimateLipschitz(x=x0), roughly=not theory).largest
        L = L if L > 1e-200 else 1.0
    if theory:
        lam = lam or 1 / (3 * L)  # This lies in the theorem's interval for every ρ with 8Lρ ≤ 1.
        gamma = (1 + 4 / (4 + p)) / 2 if gamma is None else gamma
        eta = eta or math.sqrt(p) / (2 * (gamma or 1.0) * (1 + lam * L) * (2 + lam * L))
        return lam, eta, gamma
    defaults = _defaults(federation)
    gamma = defaults.gamma if gamma is None else gamma
    # g − γg⁻ is (1 − γ)g for a slow change, and (1 + γ)g if it flips in every round.
    eta = eta or p * defaults.relaxation / (1 - gamma + 2 * gamma * max(p, 0.2))
    return lam or defaults.aim / L, eta, gamma


@stored(
    "step-control",
    "rule lam_adapts default_eta value_mean pace share sweep excused low record rounds heard "
    "level ceiling",
)
class StepControl(Wrapper):
    """Adapts λ and η of FedOG's plain rule.

    A step is cut as soon as a reply calls for it. It grows only at the end of a sweep, in which
    every client has replied, since any one of them may be far steeper than the rest.
    """

    lam_adapts: bool
    default_eta: float | None  # None if η is given.
    value_mean: Array | None = None  # Of G_i x_i, which a change of λ needs.
    pace: float = 2.0
    share: float = 1.0  # Of the default η.
    sweep: int = 0
    excused: int = _SETTLING  # The last sweep in which a rise is not put down to η.
    # The lowest levels of the certificate, which is Σ‖x_i − û‖²/λ².
    low: float = math.inf  # Since η was cut.
    record: float = math.inf  # Of the whole run.
    # Of this sweep.
    rounds: int = 0
    heard: int = 0  # Clients.
    level: float = 0.0  # From each client's first reply.
    ceiling: float = math.inf  # The largest λ that all replies allow.

    def setup(self, federation: Federation) -> Request[Any]:
        request = self.rule.setup(federation)
        return ValueSetup(inner=request) if self.lam_adapts else request

    def rebuild(self, total: Any, federation: Federation) -> None:
        if self.lam_adapts:
            self.value_mean, total = total.value / federation.n, total.inner
        self.rule.rebuild(total, federation)
        self._begin_sweep()  # A client that lost its state would count twice in the old one.

    def request(self, federation: Federation) -> ControlledStep:
        inner = self.rule.request(federation)
        return ControlledStep(inner=inner, sweep=self.sweep, lam_adapts=self.lam_adapts)

    def update(self, total: Slopes, count: int, federation: Federation) -> None:
        rule = self.rule
        lam = self._note(total, rule.lam, _defaults(federation).aim)
        if self.heard >= federation.n and self.rounds >= _FEWEST_ROUNDS:
            lam = self._end_sweep(lam, federation.traits.symmetric)
        if self.value_mean is not None and total.dvalue is not None:
            # The clients keep their x_i, so they need not hear of a new λ until they next work.
            self.value_mean = self.value_mean + total.dvalue / federation.n
            rule.u_bar, rule.lam = rule.u_bar - (lam - rule.lam) * self.value_mean, lam
        if self.default_eta is not None:
            rule.eta = self.share * self.default_eta
        rule.update(total.inner, count, federation)

    def _begin_sweep(self) -> None:
        self.sweep += 1
        self.rounds, self.heard, self.level, self.ceiling = 0, 0, 0.0, math.inf

    def _note(self, total: Slopes, lam: float, aim: float) -> float:
        """Take in a round. Returns λ, cut if it adapts and λ·slope is above `aim`."""
        self.rounds += 1
        self.heard += total.first
        self.level += total.first_gap / lam / lam
        if total.informative and self.lam_adapts:
            room = aim / max(aim / self.pace**2, total.slope)
            # A secant may miss the steepest direction, so only half the room is taken.
            self.ceiling = min(self.ceiling, lam * min(room, math.sqrt(room)))
            if room < _SHARP:
                self.pace, self.excused = 1.0, self.sweep + _SETTLING
        # The cohort's part of the certificate is a lower bound, which needs no silent client.
        self._check_rise(total.gap / lam / lam)
        return min(lam, self.ceiling)

    def _end_sweep(self, lam: float, gradient: bool) -> float:
        """Update `share`, and return the largest λ that all clients allow."""
        level, ceiling = self.level, self.ceiling
        if self.sweep <= _SETTLING:
            self.low = self.record = level or math.inf
        elif level > 0:
            self._check_rise(level)
            if level < (self.low if gradient else self.record):
                self.share = min(self.share * _ETA_GROWTH, 1.0)
            self.low, self.record = min(self.low, level), min(self.record, level)
        if self.sweep >= self.excused:
            self.pace = min(self.pace * _PACE_GROWTH, _FASTEST_PACE)
        self._begin_sweep()
        return ceiling if ceiling < math.inf else lam

    def _check_rise(self, level: float) -> None:
        if level > _ALARM * self.low:
            if self.sweep > self.excused:
                self.share = max(self.share / 2, _LEAST_SHARE)
            self.low = level
