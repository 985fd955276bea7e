"""FedDR, the server's half. It is AcFedDR with θ = γ = 0 and η = ω.

set-up   ū = u⁰;   û = J_{βT}(ū)
down     û
up       Δu from each client of the cohort
server   ū ← ū + ΣΔu / n;   û ← J_{βT}(ū)
"""

from functools import partial
from typing import Any, Unpack

from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import FedDRChange, FedDRSetup, FedDRShare, FedDRStep
from fedroot.strategies._adaptation import MetricChoice, MetricOption, SplittingParameters
from fedroot.strategies._runtime import Federation, Rule, Traits
from fedroot.strategies.base import Options, Strategy


@stored("feddr", "beta omega u_hat", u_mean="u_bar")
class FedDRRule(Rule):
    beta: float
    omega: float
    u_bar: Array
    u_hat: Array

    def setup(self, federation: Federation) -> FedDRSetup:
        return FedDRSetup(u=self.u_hat)

    def rebuild(self, total: FedDRShare, federation: Federation) -> None:
        self.restart(total.u / federation.n, federation)

    def request(self, federation: Federation) -> FedDRStep:
        return FedDRStep(u_hat=self.u_hat, beta=self.beta, omega=self.omega)

    def update(self, total: FedDRChange, count: int, federation: Federation) -> None:
        self.u_bar = self.u_bar + total.du / federation.n
        self.u_hat = federation.resolvent(self.u_bar, self.beta)

    def restart(self, u_bar: Array, federation: Federation) -> None:
        """Go on from clients whose mean is `u_bar`."""
        self.u_bar, self.u_hat = u_bar, federation.resolvent(u_bar, self.beta)

    def solution(self) -> Array:
        return self.u_hat

    def parameters(self) -> dict[str, Any]:
        return {"beta": self.beta, "omega": self.omega}


class FedDR(Strategy):
    """Federated Douglas-Rachford splitting without acceleration, the baseline for `AcFedDR`.

    With û = J(mean u_i, β), a sampled client takes u_i ← u_i − ω/(β p_i)·(û − J_{βG_i}(2û − u_i)).
    It converges for monotone G_i and 0 < ω < 2β·min p_i. Unless both parameters are given, it
    restarts and adapts by AcFedDR's rules. `preset="theory"` fixes β = 1/L and ω = β·min p_i.

    metric: whether to work on centred and scaled columns, which speeds up a linear model and
        leaves its answer as it is. True requires that, and "auto" does it where the operators are
        linear models. The default is "auto", or False with `beta`, `omega` or the theory preset.

    >>> strategy = FedDR(beta=1.0, omega=0.3)
    """

    takes_set_valued = True
    step_parameter = "omega"

    def __init__(
        self,
        *,
        beta: float | None = None,
        omega: float | None = None,
        preset: str = "adaptive",
        metric: MetricOption = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(**options)
        self._given = SplittingParameters(preset, beta=beta, omega=omega)
        self._metric = MetricChoice(metric, by_default=preset == "adaptive" and not (beta or omega))

    def check(self, traits: Traits, dimension: int) -> None:
        super().check(traits, dimension)
        self._metric.check(traits)

    def begin(self, x0: Array, federation: Federation) -> Rule:
        return self._metric.around(self._begin, x0, federation)

    def _begin(self, x0: Array, federation: Federation) -> Rule:
        return self._given.complete(partial(FedDRRule, u_bar=x0, u_hat=x0), x0, federation)
