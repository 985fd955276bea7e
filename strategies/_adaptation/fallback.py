"""Watching a rule's progress, and going on with another from the best point once it stalls."""

import logging
import math
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from fedroot._types import Array
from fedroot._wire import MeasureProgress
from fedroot.strategies._runtime import Federation, Rule, Traits, Wrapper

logger = logging.getLogger("fedroot")

# A rule that has brought the residual down to this share is left to finish, however slowly.
_NEARLY_THERE = 1e-6
# Growth of x that brings the next check forward, and growth of the residual that ends a rule.
_RUNNING_AWAY = 1e3
_IDLE_CHECKS = 2
# A rule whose residual has fallen to this share of the last check's is on its way back.
_RECOVERY = 0.1

FIELDS = "rule name notes watching best least first mark latest idle heard extent"


class Pace(NamedTuple):
    """What is expected of a method."""

    passes: int  # Between two checks. Each check asks every client for one vector.
    factor: float  # By which the residual must fall within two checks.


class Successor(NamedTuple):
    name: str
    label: str
    rule: Rule
    last: bool  # Whether nothing could follow it.


class Fallback(Wrapper):
    """Checks the residual every few passes over the clients. A subclass says what comes next."""

    name: str  # Of the strategy whose rule this is.
    best: Array  # The checked point with the least residual. At first it is x0.
    notes: str = ""
    watching: bool = True
    least: float = math.inf  # The residual at `best`.
    first: float = math.inf  # And at x0.
    mark: float = math.inf  # And at the last check that showed progress.
    latest: float = math.inf  # And at the last check of all.
    idle: int = 0  # The checks since the last progress.
    heard: int = 0  # The replies since the last check.
    extent: float = math.inf  # The size of x at that check.

    @abstractmethod
    def pace(self, traits: Traits) -> Pace: ...

    @abstractmethod
    def successor(self, x: Array, federation: Federation) -> Successor | None:
        """The rule that is to go on from x, if there is one."""

    def update(self, total: Any, count: int, federation: Federation) -> None:
        self.rule.update(total, count, federation)
        self.heard += count

    def _review(self, federation: Federation) -> None:
        self.rule._review(federation)
        if not self.watching:
            return
        extent = 1 + float(np.abs(self.solution()).max())
        self.extent = extent if self.extent == math.inf else self.extent
        due = self.heard >= self.pace(federation.traits).passes * federation.n
        if (due or extent > _RUNNING_AWAY * self.extent) and self._stalled(federation, due):
            following = self.successor(self.best, federation)
            self.watching = following is not None
            if following is not None:
                self.hand_over(following, "Progress stalled", federation)

    def hand_over(self, following: Successor, cause: str, federation: Federation) -> None:
        self.watching = not following.last
        note = f"{cause}, so in round {federation.round} {following.label} went on"
        note += " from the best point so far."
        logger.info("%s", note)
        self.rule, self.name, self.notes = following.rule, following.name, f"{self.notes} {note}"
        self.mark, self.idle, self.heard, self.extent = self.least, 0, 0, math.inf
        federation._reset_clients()

    def _handover(self) -> tuple[str, str] | None:
        return (self.name, self.notes.strip()) if self.notes else None

    def _stalled(self, federation: Federation, due: bool) -> bool:
        if self.first == math.inf:
            self.first = self.least = self.mark = self.latest = _residual(self.best, federation)
        x = self.solution()
        residual = _residual(x, federation)
        self.heard, self.extent = 0 if due else self.heard, 1 + float(np.abs(x).max())
        recovering, self.latest = residual < _RECOVERY * self.latest, residual
        if residual < self.least:
            self.best, self.least = x, residual
        if self.least <= _NEARLY_THERE * self.first < math.inf:
            self.watching = False
            return False
        if residual < self.pace(federation.traits).factor * self.mark:
            self.mark, self.idle = residual, 0
        elif not recovering and (due or residual > self.first):
            self.idle += 1
        return self.idle >= _IDLE_CHECKS or _RUNNING_AWAY * self.first < residual < math.inf


def _residual(x: Array, federation: Federation) -> float:
    """‖x − J(x − Gx, 1)‖; zero if that is only rounding error, and infinite out of G's domain."""
    total = federation.total(MeasureProgress(x=x))
    if total.failed:
        return math.inf
    value = total.value / federation.n
    image = federation.resolvent(x - value, 1.0)
    residual = float(np.linalg.norm(np.where(image == x - value, value, x - image)))
    noise = 1e3 * float(np.finfo(federation.traits.dtype).eps) * total.size / federation.n
    return residual if residual > noise else 0.0
