"""AcFedDR, the server's half: Algorithm 2 of Tran-Dinh and Luo, arXiv 2301.03113.

The method needs û = J_{βT}(ū), where ū is the mean of the clients' u_i. Each client keeps its u_i
as z_i − k/(r+1)·w_i, which `clients/acfeddr.py` explains, and the server keeps the means z̄ and w̄:

    set-up   z̄ = u⁰;  w̄ = 0;  û = û⁻ = J_{βT}(u⁰)
    down     û, û⁻, k
    up       Δw from each client of the cohort;  its Δz is (k+r+2)/(r+1) · Δw
    server   w̄ ← θ_k w̄ + ΣΔw / n;   z̄ ← z̄ + ΣΔz / n,   where θ_k = k/(k+r+2)
             û⁻ ← û;   û ← J_{βT}(z̄ − (k+1)/(r+1) · w̄)

u⁰ is the run's x0, and the answer is û. In the code, `_bar` stands for a bar, `_hat` for a hat and
`_before` for a raised minus sign. A `total` holds sums over clients. The set-up is `setup` and
`rebuild`, and a round is `request` and `update`. `@stored` names the fields in a checkpoint.
"""

from typing import Any, Unpack

import numpy as np

from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import AcFedDRChange, AcFedDRSetup, AcFedDRShare, AcFedDRStep
from fedroot.strategies._adaptation import MetricChoice, MetricOption, SplittingParameters
from fedroot.strategies._runtime import Federation, Rule, Traits
from fedroot.strategies.base import Options, Strategy


@stored("acfeddr", "beta omega r u_hat u_hat_before k", z_mean="z_bar", w_mean="w_bar")
class AcFedDRRule(Rule):
    beta: float
    omega: float
    r: float
    z_bar: Array
    w_bar: Array
    u_hat: Array
    u_hat_before: Array
    k: int = 0

    @property
    def u_bar(self) -> Array:
        return self.z_bar - self.k / (self.r + 1) * self.w_bar

    def setup(self, federation: Federation) -> AcFedDRSetup:
        """û holds u⁰ at first. Later it is where a client that lost its state starts again."""
        return AcFedDRSetup(u=self.u_hat, k=self.k, r=self.r)

    def rebuild(self, total: AcFedDRShare, federation: Federation) -> None:
        """At first every z_i is u⁰ and every w_i is 0, which gives the set-up above."""
        J_T, n = federation.resolvent, federation.n
        self.z_bar, self.w_bar = total.z / n, total.w / n
        self.u_hat = J_T(self.u_bar, self.beta)
        self.u_hat_before = J_T(self.u_bar - self.w_bar, self.beta)  # w̄ is ū − ū⁻.

    def request(self, federation: Federation) -> AcFedDRStep:
        before = self.u_hat_before if self.k else None  # γ_0 is zero, so û⁻ is not needed then.
        return AcFedDRStep(u_hat=self.u_hat, u_hat_before=before, k=self.k, **self.parameters())

    def update(self, total: AcFedDRChange, count: int, federation: Federation) -> None:
        J_T, n, k, r = federation.resolvent, federation.n, self.k, self.r
        theta, dz = k / (k + r + 2), (k + r + 2) / (r + 1) * total.dw
        self.w_bar = theta * self.w_bar + total.dw / n
        self.z_bar = self.z_bar + dz / n
        self.u_hat_before = self.u_hat
        self.u_hat = J_T(self.z_bar - (k + 1) / (r + 1) * self.w_bar, self.beta)
        self.k = k + 1

    def restart(self, u_bar: Array, federation: Federation) -> None:
        """Begin again at k = 0, from clients that stand still and whose mean is `u_bar`.

        This is no part of Algorithm 2. `_adaptation/restarts.py` calls it.
        """
        self.z_bar, self.w_bar, self.k = u_bar, np.zeros_like(u_bar), 0
        self.u_hat = self.u_hat_before = federation.resolvent(u_bar, self.beta)

    def solution(self) -> Array:
        return self.u_hat

    def parameters(self) -> dict[str, Any]:
        return {"beta": self.beta, "omega": self.omega, "r": self.r}


class AcFedDR(Strategy):
    """Accelerated federated Douglas-Rachford splitting, for monotone G_i, set-valued too.

    With û = J(mean u_i, β) and g_i = û − J_{βG_i}(2û − u_i), every client takes
    u_i ← u_i + θ_k(u_i − u_i⁻), and a sampled one also subtracts η_k/(β p_i)·(g_i − γ_k g_i⁻),
    where θ_k = k/(k+r+2), γ_k = k/(k+r) and η_k = ω(k+r)/(k+r+2). The theorem needs r > 3 and
    0 < ω < 2β·min p_i. Tran-Dinh and Luo, arXiv 2301.03113, Algorithm 2.

    With `beta`, `omega` and `r` all given, that is exactly what runs. Otherwise the run restarts
    now and then, from an extrapolated point where that is safe. At each restart β adapts, unless
    `beta` or `omega` is given, and for gradients so does r, unless it is given.
    `preset="theory"` never restarts, and fills in β = 1/L, ω = β·min p_i and r = 4.

    metric: whether to work on centred and scaled columns, which speeds up a linear model and
        leaves its answer as it is. True requires that, and "auto" does it where the operators are
        linear models. The default is "auto", or False with `beta`, `omega` or the theory preset.

    >>> untuned, fixed = AcFedDR(), AcFedDR(beta=1.0, omega=0.3, r=4)
    """

    takes_set_valued = True
    step_parameter = "omega"

    def __init__(
        self,
        *,
        beta: float | None = None,
        omega: float | None = None,
        r: float | None = None,
        preset: str = "adaptive",
        metric: MetricOption = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(**options)
        self._given = SplittingParameters(preset, beta=beta, omega=omega, r=r)
        self._metric = MetricChoice(metric, by_default=preset == "adaptive" and not (beta or omega))

    def check(self, traits: Traits, dimension: int) -> None:
        super().check(traits, dimension)
        self._metric.check(traits)

    def begin(self, x0: Array, federation: Federation) -> Rule:
        """Without a metric this is `_begin`. With one, the same rule runs on other columns."""
        return self._metric.around(self._begin, x0, federation)

    def _begin(self, x0: Array, federation: Federation) -> Rule:
        """The printed rule, inside `Restarts` unless β, ω and r are all fixed."""

        def plain(**parameters: Any) -> Rule:
            zero = np.zeros_like(x0)
            return AcFedDRRule(**parameters, z_bar=x0, w_bar=zero, u_hat=x0, u_hat_before=x0)

        return self._given.complete(plain, x0, federation)
