"""FedDyn (Acar et al., arXiv 2111.04263) as a strategy of your own, on Ray with lost messages."""

import numpy as np

from fedroot import solve
from fedroot.clients import Client
from fedroot.messages import Reply, Request
from fedroot.problems import LeastSquares, federate
from fedroot.strategies import Rule, Strategy


class Share(Reply):
    g: np.ndarray


class Setup(Request[Share]):
    x: np.ndarray


class Move(Reply):
    dx: np.ndarray


class Step(Request[Move]):
    x: np.ndarray
    alpha: float


class FedDynClient(Client):
    g: np.ndarray | None = None  # G_i at this client's last point.

    def setup(self, G, request: Setup):
        if self.g is None:
            self.g = np.zeros_like(request.x)
        return Share(g=self.g)

    def step(self, G, request: Step):
        x, alpha = request.x, request.alpha
        y = G.resolvent(x + self.g / alpha, 1 / alpha)  # G_i y − g + α(y − x) = 0
        self.g -= alpha * (y - x)
        return Move(dx=y - x)


class FedDynRule(Rule):
    x: np.ndarray
    alpha: float
    h: np.ndarray | None = None  # The mean of all clients' g.

    def setup(self, federation):
        return Setup(x=self.x)

    def rebuild(self, total, federation):
        self.h = total.g / federation.n

    def request(self, federation):
        return Step(x=self.x, alpha=self.alpha)

    def update(self, total, count, federation):
        self.h -= self.alpha * total.dx / federation.n
        v = self.x + total.dx / count - self.h / self.alpha
        self.x = federation.resolvent(v, 1 / self.alpha)


class FedDyn(Strategy):
    client = FedDynClient

    def __init__(self, alpha=1.0, **options):
        super().__init__(**options)
        self.alpha = alpha

    def begin(self, x0, federation):
        return FedDynRule(x=x0, alpha=self.alpha)


if __name__ == "__main__":
    X = np.random.default_rng(0).normal(size=(10, 40, 3))
    clients = federate(LeastSquares, [(rows, rows @ [1, 2, 3] + i) for i, rows in enumerate(X)])
    result = solve(clients, np.zeros(4), FedDyn(), rounds=1000, tol=1e-8, dropout=0.2)
    print(result.status, "in", len(result.history) - 1, "rounds:", result.x.round(4))
