"""What a FedOG client measures, so that the server can adapt λ and η."""

import copy
import math

from fedroot._numerics import noise, square
from fedroot._schema import stored
from fedroot._wire import ControlledStep, FedOGStep, Slopes, ValueSetup, ValueShare
from fedroot.clients._runtime import CheckedOperator, Client, Inner


@stored("step-control-client", "sweep")
class StepControlClient(Client):
    sweep: int | None = None  # The last in which this client worked.

    def setup(self, G: CheckedOperator, request: ValueSetup, inner: Inner) -> ValueShare:
        return ValueShare(inner=inner(G), value=inner.client(G).Gx)

    def step(self, G: CheckedOperator, request: ControlledStep, inner: Inner) -> Slopes:
        step = request.inner
        assert isinstance(step, FedOGStep)
        after = inner.client(G)
        before, G_u_hat = copy.copy(after), G(step.u_hat)
        reply = inner(G.knowing(step.u_hat, G_u_hat))
        first, self.sweep = self.sweep != request.sweep, request.sweep

        # The second secant warns of G_i x_i before û is made from it.
        dvalue, floor = after.Gx - before.Gx, noise(before.x, step.lam * before.Gx)
        secants = [(reply.gap, before.Gx - G_u_hat), (square(after.x - before.x), dvalue)]
        slopes = [math.sqrt(square(step.lam * rise) / run) for run, rise in secants if run > floor]
        gap = reply.gap if slopes else 0.0
        return Slopes(
            inner=reply,
            dvalue=dvalue if request.lam_adapts else None,
            first=int(first),
            informative=int(bool(slopes)),
            slope=max(slopes, default=0.0),
            gap=gap,
            first_gap=gap if first else 0.0,
        )
