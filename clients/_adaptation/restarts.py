"""How a Douglas-Rachford client follows the server's restarts, and what it measures for them."""

import math
from dataclasses import field, replace
from typing import Any

import numpy as np

from fedroot._numerics import noise, square
from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import EpochSetup, EpochStep, Movement, WrappedReply
from fedroot.clients._runtime import CheckedOperator, Client, Inner


@stored("restarts-client", "epoch length beta offset ends value y_then value_then", epoch_r="r")
class RestartClient(Client):
    """Wraps the client of AcFedDR or FedDR."""

    # The epoch in which this client last worked, as the server then described it.
    epoch: int | None = None
    length: int = 0
    beta: float = 0.0
    r: float | None = None  # AcFedDR's.
    offset: Array | float = 0.0
    ends: list[Array] = field(default_factory=list)  # u_i at the end of the streak's epochs.
    value: Array | None = None  # G_i y_i, where y_i is the last resolvent.
    y_then: Array | None = None  # y_i and G_i y_i where this epoch began.
    value_then: Array | None = None

    def setup(self, G: CheckedOperator, request: EpochSetup, inner: Inner) -> WrappedReply:
        plain = inner.client(G)
        if self.epoch is None:
            u = plain.position(0, request.inner)
            # The root's u_i is x − βG_i x.
            self._enter(plain, u - request.beta * G(u) if request.warm else u, request)
        self._catch_up(plain, request)
        return WrappedReply(inner=inner(G))

    def step(self, G: CheckedOperator, request: EpochStep, inner: Inner) -> Movement:
        plain, first = inner.client(G), self.epoch != request.epoch
        step: Any = request.inner
        self._catch_up(plain, request)
        v = 2 * step.u_hat - plain.position(request.age, step)
        motion = getattr(plain, "w", None)
        reply = inner(G)
        # g/β is the error in G's values and g that in the points. A growing β must not hide g.
        reply.gap *= max(1.0, request.beta / request.first_beta) ** 2
        moved, turned = self._movement(plain.y, v, request.beta, request.first_beta)
        movement = Movement(inner=reply, first=int(first), moved=moved, turned=turned)
        if moved + turned and motion is not None:
            movement.onward = float(reply.dw.astype(np.float64) @ motion)
            movement.swing = math.sqrt(square(reply.dw)) * math.sqrt(square(motion))
        return movement

    def _catch_up(self, plain: Any, request: EpochSetup | EpochStep) -> None:
        """Coast to the end of this client's epoch, then apply all restarts since in one go."""
        if self.epoch is None or self.epoch == request.epoch:
            return
        then: Any = request.inner
        then = then if self.r is None else replace(then, r=self.r)
        u, applied = plain.position(self.length, then), self.offset
        ends, self.ends = self.ends, []
        if self.epoch <= request.base:
            applied = 0.0
            if request.mix is not None:
                self.ends = [*ends, u][-len(request.mix) :]
                u = request.mix @ np.array(self.ends)
        offset = 0.0 if request.offset is None else request.offset
        self._enter(plain, request.beta / self.beta * (u - applied) + offset, request)

    def _enter(self, plain: Any, u: Array, request: EpochSetup | EpochStep) -> None:
        """Stand still at u in the server's epoch."""
        plain.rest_at(u, request.inner)
        self.epoch, self.length, self.beta = request.epoch, request.length, request.beta
        self.r = getattr(request.inner, "r", None)
        self.offset = 0.0 if request.offset is None else request.offset
        if self.value is not None:
            self.y_then, self.value_then = plain.y, self.value

    def _movement(self, y: Array, v: Array, beta: float, first_beta: float) -> tuple[float, float]:
        """How far y = J_{βG_i}v and β·G_i y have moved in this epoch, squared."""
        self.value = (v - y) / beta
        if self.y_then is None or self.value_then is None:
            self.y_then, self.value_then = y, self.value
        moved, turned = square(y - self.y_then), square(beta * (self.value - self.value_then))
        # The resolvent carries β times the rounding error in G, which is that of L·y.
        if moved + turned <= noise(y, v, beta / first_beta * y):
            return 0.0, 0.0
        return moved, turned
