"""SCAFFOLD, the client's half. It keeps the control variate c_i, an estimate of G_i / weight."""

from typing import Self

import numpy as np

from fedroot._numerics import blockwise
from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import ControlVariate, ScaffoldMove, ScaffoldSetup, ScaffoldStep
from fedroot.clients._runtime import CheckedOperator, Client
from fedroot.clients.baselines.fedavg import share_of
from fedroot.clients.baselines.local_run import horizon, local_run


@stored("scaffold-client", "c")
class ScaffoldClient(Client):
    c: Array

    @classmethod
    def create(cls, G: CheckedOperator, request: ScaffoldSetup) -> Self:
        """c_i starts at zero.

        Starting from G_i(x⁰) does worse: the clients shed that large value in different rounds,
        and the differences that this leaves between them fade slowly.
        """
        return cls(c=np.zeros(request.dimension, G.dtype))

    def setup(self, G: CheckedOperator, request: ScaffoldSetup) -> ControlVariate:
        return ControlVariate(c=G.weight * self.c)

    def step(self, G: CheckedOperator, request: ScaffoldStep) -> ScaffoldMove:
        """Corrected local epochs. c_i becomes the mean of their values.

        Plain steps imply that mean by their move. An optimiser's do not, so they record it.
        """
        (dy, mean), h = local_run(G, request, (request.c, self.c)), horizon(G, request)
        if mean is None:
            self.c = blockwise(lambda c_i, c, dy: c_i - c - dy / h, self.c, request.c, dy)
            velocity = None if request.implied else G.weight / h * dy
        else:
            self.c, velocity = mean, G.weight * (self.c - request.c - mean)
        share = share_of(G, request)
        dy *= share
        return ScaffoldMove(dy=dy, share=share, weight=G.weight, velocity=velocity)
