"""AcFedDR, the client's half: Algorithm 2 of Tran-Dinh and Luo, arXiv 2301.03113.

With θ_k = k/(k+r+2), γ_k = k/(k+r) and η_k = ω(k+r)/(k+r+2), the method is

    g_i = û − J_{βG_i}(2û − u_i)
    u_i ← u_i + θ_k (u_i − u_i⁻) − [i is in the cohort] · η_k/(β p_i) · (g_i − γ_k g_i⁻)

Idle clients move too. To catch up in one step, a client keeps w = u_i − u_i⁻, which only shrinks
while it is idle, and z_i = u_i + k/(r+1)·w, which then stays as it is:

    set-up   z_i = u⁰;  w_i = 0;  j_i = 0
    down     û, û⁻, k
    client   w = w_i · θ_{j_i} ⋯ θ_{k−1}
             u = z_i − k/(r+1) · w
             g  = û  − J_{βG_i}(2û  − u)
             g⁻ = û⁻ − J_{βG_i}(2û⁻ − (u − w))
             Δw = −η_k/(β p_i) · (g − γ_k g⁻);   Δz = (k+r+2)/(r+1) · Δw
             w_i ← θ_k w + Δw;   z_i ← z_i + Δz;   j_i ← k+1
    up       Δw, of which Δz is a multiple

This is the paper's u = z + c·w with c shifted by its limit and w kept scaled. As printed, that
form divides by θ_0 = 0, and its two terms grow and cancel. p_i is the client's chance of being in
a round's cohort. In the code, `_hat` stands for a hat and `_before` for a raised minus sign, and
`square(v)` is ‖v‖².
"""

import math
from typing import Self

import numpy as np

from fedroot._numerics import square
from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import AcFedDRChange, AcFedDRSetup, AcFedDRShare, AcFedDRStep
from fedroot.clients._runtime import CheckedOperator, Client

# Up to this many factors, the product is both faster and more exact than log-gamma.
_SHORT_PRODUCT = 64


@stored("acfeddr-client", "z w j y")
class AcFedDRClient(Client):
    z: Array  # z_i
    w: Array  # w_i, as of round j_i
    j: int  # j_i
    y: Array | None = None  # The last J_{βG_i}(2û − u), from which the search for the next starts.

    @classmethod
    def create(cls, G: CheckedOperator, request: AcFedDRSetup) -> Self:
        """k is 0, unless this client has lost its state and starts again in mid-run."""
        return cls(z=request.u, w=np.zeros_like(request.u), j=request.k)

    def setup(self, G: CheckedOperator, request: AcFedDRSetup) -> AcFedDRShare:
        return AcFedDRShare(z=self.z, w=self.w * theta_product(self.j, request.k, request.r))

    def step(self, G: CheckedOperator, request: AcFedDRStep) -> AcFedDRChange:
        u_hat, u_hat_before, k = request.u_hat, request.u_hat_before, request.k
        beta, omega, r, p = request.beta, request.omega, request.r, request.p
        theta, gamma, eta = k / (k + r + 2), k / (k + r), omega * (k + r) / (k + r + 2)
        J = G.resolvents(beta, start=u_hat if self.y is None else self.y)  # J_{βG_i}

        w = self.w * theta_product(self.j, k, r)
        u = self.z - k / (r + 1) * w
        self.y = J(2 * u_hat - u)
        g = u_hat - self.y
        # γ_0 is zero, so no û⁻ is sent at k = 0.
        g_before = 0.0 if u_hat_before is None else u_hat_before - J(2 * u_hat_before - (u - w))
        dw = -eta / (beta * p) * (g - gamma * g_before)
        dz = (k + r + 2) / (r + 1) * dw
        self.w, self.z, self.j = theta * w + dw, self.z + dz, k + 1

        # The gap is this client's term in the certificate Σ ‖g_i‖², in the units of G.
        return AcFedDRChange(dw=dw, gap=square(g / beta))

    # A restart reads and sets u_i through these two.

    def position(self, k: int, request: AcFedDRSetup | AcFedDRStep) -> Array:
        """u_i at round k."""
        return self.z - k / (request.r + 1) * (self.w * theta_product(self.j, k, request.r))

    def rest_at(self, u: Array, request: AcFedDRSetup | AcFedDRStep) -> None:
        """Set u_i = u, without momentum."""
        self.z, self.w, self.j = u, np.zeros_like(u), request.k


def theta_product(j: int, k: int, r: float) -> float:
    """θ_j ⋯ θ_{k−1}, which is Γ(k) Γ(j+r+2) / (Γ(j) Γ(k+r+2)), in constant time."""
    if k - j <= _SHORT_PRODUCT:
        return math.prod(t / (t + r + 2) for t in range(j, k))
    if j == 0:
        return 0.0
    lgamma = math.lgamma
    return math.exp(lgamma(k) - lgamma(k + r + 2) + lgamma(j + r + 2) - lgamma(j))
