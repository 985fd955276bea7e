"""FedDR, the client's half. It is AcFedDR with θ = γ = 0 and η = ω.

set-up   u_i = u⁰
down     û
client   g = û − J_{βG_i}(2û − u_i);   Δu = −ω/(β p_i) · g;   u_i ← u_i + Δu
up       Δu
"""

from typing import Self

from fedroot._numerics import square
from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import FedDRChange, FedDRSetup, FedDRShare, FedDRStep
from fedroot.clients._runtime import CheckedOperator, Client


@stored("feddr-client", "y", z="u")
class FedDRClient(Client):
    u: Array  # u_i
    y: Array | None = None  # The last J_{βG_i}(2û − u), from which the search for the next starts.

    @classmethod
    def create(cls, G: CheckedOperator, request: FedDRSetup) -> Self:
        return cls(u=request.u)

    def setup(self, G: CheckedOperator, request: FedDRSetup) -> FedDRShare:
        return FedDRShare(u=self.u)

    def step(self, G: CheckedOperator, request: FedDRStep) -> FedDRChange:
        u_hat, beta, omega, p = request.u_hat, request.beta, request.omega, request.p
        self.y = G.resolvent(2 * u_hat - self.u, beta, u_hat if self.y is None else self.y)
        g = u_hat - self.y
        du = -omega / (beta * p) * g
        self.u = self.u + du
        return FedDRChange(du=du, gap=square(g / beta))

    # A restart reads and sets u_i through these two.

    def position(self, k: int, request: FedDRSetup | FedDRStep) -> Array:
        return self.u

    def rest_at(self, u: Array, request: FedDRSetup | FedDRStep) -> None:
        self.u = u
