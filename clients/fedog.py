"""FedOG, the client's half: Algorithm 1 of Tran-Dinh and Luo, arXiv 2301.03113.

    set-up   x_i = x⁰;  u_i = x_i − λ G_i x_i
    down     û, û⁻, k
    client   g  = x_i  − û  − λ (G_i x_i  − G_i û)
             g⁻ = x_i⁻ − û⁻ − λ (G_i x_i⁻ − G_i û⁻)
             x_i ← x_i − (η / p_i)(g − γ g⁻)
    up       Δu, the change in u_i = x_i − λ G_i x_i

p_i is the client's chance of being in a round's cohort. The paper's listing sends only û, but g⁻
needs û⁻ too. x_i⁻ is the client's point at round k − 1, so it is x_i unless the client worked then.
In the code, `_hat` stands for a hat and `_before` for a raised minus sign, and `square(v)` is ‖v‖².
"""

from typing import Self

from fedroot._numerics import square
from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import FedOGChange, FedOGSetup, FedOGShare, FedOGStep
from fedroot.clients._runtime import CheckedOperator, Client


@stored("fedog-client", "x Gx", k="last_round", x_before="x_replaced", Gx_before="Gx_replaced")
class FedOGClient(Client):
    x: Array  # x_i
    Gx: Array  # G_i x_i, kept to save a call of G_i.
    last_round: int  # The k in which this client last worked.
    x_replaced: Array | None = None  # x_i and G_i x_i as they were before that round.
    Gx_replaced: Array | None = None

    @classmethod
    def create(cls, G: CheckedOperator, request: FedOGSetup) -> Self:
        return cls(x=request.x, Gx=G(request.x), last_round=-2)  # It has not worked in round −1.

    def setup(self, G: CheckedOperator, request: FedOGSetup) -> FedOGShare:
        return FedOGShare(u=self.x - request.lam * self.Gx)

    def step(self, G: CheckedOperator, request: FedOGStep) -> FedOGChange:
        u_hat, u_hat_before, k = request.u_hat, request.u_hat_before, request.k
        lam, eta, gamma, p = request.lam, request.eta, request.gamma, request.p
        x, Gx = self.x, self.Gx
        x_before, Gx_before = self._at_round_before(k)

        g = x - u_hat - lam * (Gx - G(u_hat))
        g_before = x_before - u_hat_before - lam * (Gx_before - G(u_hat_before))
        self.x = x - eta / p * (g - gamma * g_before)
        self.Gx = G(self.x)
        du = self.x - x - lam * (self.Gx - Gx)

        self.last_round, self.x_replaced, self.Gx_replaced = k, x, Gx
        # The gap is this client's term in the certificate Σ ‖x_i − û‖².
        return FedOGChange(du=du, gap=square(x - u_hat))

    def _at_round_before(self, k: int) -> tuple[Array, Array]:
        """x_i⁻ and G_i x_i⁻. That is the point at round k − 1, not the one before the last step."""
        if self.last_round != k - 1:
            return self.x, self.Gx
        assert self.x_replaced is not None and self.Gx_replaced is not None
        return self.x_replaced, self.Gx_replaced
