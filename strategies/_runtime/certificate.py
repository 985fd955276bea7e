"""The measure of progress for set-valued operators, which have no G x and so no residual."""

import math
from typing import Any

from fedroot._numerics import two_sum
from fedroot._schema import stored
from fedroot._wire import GapChange, TallyGap
from fedroot.messages import Request
from fedroot.strategies._runtime.federation import Federation
from fedroot.strategies._runtime.rule import Wrapper


@stored("certified", "rule value unit tally reported opening latest dropped")
class Certified(Wrapper):
    """Keeps the sum of the clients' latest gaps. Each reply swaps an old gap for a new one."""

    value: float = 1.0  # √(latest / unit), as of the last round in which the sum was complete.
    unit: float | None = None  # The sum of the clients' very first gaps.
    tally: int = 1  # The sum starts afresh, under the next number, when a client loses its state.
    reported: int = 0  # The clients that are in the sum.
    opening: float = 0.0  # The sum of their first gaps in this tally.
    latest: float = 0.0
    dropped: float = 0.0  # What rounding dropped from `latest`, which falls by many powers of ten.

    def rebuild(self, total: Any, federation: Federation) -> None:
        self.rule.rebuild(total, federation)
        self.tally, self.reported = self.tally + 1, 0
        self.opening = self.latest = self.dropped = 0.0

    def request(self, federation: Federation) -> Request[Any]:
        return TallyGap(inner=self.rule.request(federation), tally=self.tally)

    def update(self, total: GapChange, count: int, federation: Federation) -> None:
        self.rule.update(total.inner, count, federation)
        (new, old), (new_dropped, old_dropped) = total.gaps
        for term in (-old, new, -old_dropped, new_dropped):
            self.latest, dropped = two_sum(self.latest, float(term))
            self.dropped += dropped
        self.latest, self.dropped = two_sum(self.latest, self.dropped)
        self.reported += total.first
        self.opening += total.first_gap
        if self.reported >= federation.n:
            self.unit = self.opening if self.unit is None else self.unit
            # Twice the digits still leave noise, which must not pass for a root.
            floor = 1e-30 * self.opening
            self.value = math.sqrt(max(self.latest, floor) / (self.unit or 1.0))
