"""FedOG, the server's half: Algorithm 1 of Tran-Dinh and Luo, arXiv 2301.03113.

    set-up   ū = mean u_i, where u_i = x⁰ − λ G_i x⁰;   û = û⁻ = J_{λT}(ū)
    down     û, û⁻, k
    up       Δu from each client of the cohort
    server   ū ← ū + ΣΔu / n;   û⁻ ← û;   û ← J_{λT}(ū)

The answer is û. In the code, `_bar` stands for a bar, `_hat` for a hat and `_before` for a raised
minus sign. A `total` holds sums over clients. The set-up is `setup` and `rebuild`, and a round is
`request` and `update`. `@stored` names the fields in a checkpoint. The client's half is
`clients/fedog.py`.
"""

from typing import Any, Unpack

from fedroot import _checks
from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import FedOGChange, FedOGSetup, FedOGShare, FedOGStep
from fedroot.strategies._adaptation import (
    CAUTIOUS,
    MetricChoice,
    MetricOption,
    StepControl,
    check_preset,
    first_fedog_parameters,
)
from fedroot.strategies._runtime import Federation, Rule, Traits
from fedroot.strategies.base import Options, Strategy


@stored("fedog", "lam eta gamma u_hat u_hat_before k", u_mean="u_bar")
class FedOGRule(Rule):
    lam: float
    eta: float
    gamma: float
    u_bar: Array
    u_hat: Array
    u_hat_before: Array
    k: int = 0

    def setup(self, federation: Federation) -> FedOGSetup:
        """û is x⁰ at first. Later it is where a client that lost its state starts again."""
        return FedOGSetup(x=self.u_hat, lam=self.lam)

    def rebuild(self, total: FedOGShare, federation: Federation) -> None:
        J_T, n = federation.resolvent, federation.n
        self.u_bar = total.u / n
        self.u_hat = self.u_hat_before = J_T(self.u_bar, self.lam)

    def request(self, federation: Federation) -> FedOGStep:
        return FedOGStep(
            u_hat=self.u_hat, u_hat_before=self.u_hat_before, k=self.k, **self.parameters()
        )

    def update(self, total: FedOGChange, count: int, federation: Federation) -> None:
        J_T, n = federation.resolvent, federation.n
        self.u_bar = self.u_bar + total.du / n
        self.u_hat_before = self.u_hat
        self.u_hat = J_T(self.u_bar, self.lam)
        self.k += 1

    def solution(self) -> Array:
        return self.u_hat

    def parameters(self) -> dict[str, Any]:
        return {"lam": self.lam, "eta": self.eta, "gamma": self.gamma}


class FedOG(Strategy):
    """The federated optimistic gradient method, for Lipschitz G_i that need not be monotone.

    With û = J(mean(x_i − λ G_i x_i), λ) and g_i = x_i − û − λ(G_i x_i − G_i û), a sampled client
    takes x_i ← x_i − (η/p_i)(g_i − γ g_i⁻). Tran-Dinh and Luo, arXiv 2301.03113, Algorithm 1.

    A parameter that is given never changes. Left out, λ follows the slopes that the clients
    report, and η backs off when the certificate grows. `preset="theory"` instead fills in
    constants that the paper's theorem covers; they are much slower.

    metric: whether to work on centred and scaled columns, which speeds up a linear model and
        leaves its answer as it is. True requires that, and "auto" does it where the operators are
        linear models. The default is "auto", or False with `lam` or the theory preset.

    >>> untuned, fixed = FedOG(), FedOG(lam=0.5, eta=0.1, gamma=0.9)
    """

    _takes_local_steps = False

    def __init__(
        self,
        *,
        lam: float | None = None,
        eta: float | None = None,
        gamma: float | None = None,
        preset: str = "adaptive",
        metric: MetricOption = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(**options)
        self._lam = _checks.optional("lam", lam, above=0)
        self._eta = _checks.optional("eta", eta, above=0)
        self._gamma = _checks.optional("gamma", gamma, least=0, most=1)
        self._theory = check_preset(preset) == "theory"
        self._metric = MetricChoice(metric, by_default=not (self._theory or lam))
        self.step_parameter = "lam" if lam is not None and eta is None else "eta"

    def check(self, traits: Traits, dimension: int) -> None:
        super().check(traits, dimension)
        self._metric.check(traits)

    def begin(self, x0: Array, federation: Federation) -> Rule:
        """Without a metric this is `_begin`. With one, the same rule runs on other columns."""
        return self._metric.around(self._begin, x0, federation, CAUTIOUS)

    def _begin(self, x0: Array, federation: Federation) -> Rule:
        """The printed rule, inside `StepControl` if λ or η is to adapt."""
        given = self._lam, self._eta, self._gamma
        lam, eta, gamma = first_fedog_parameters(*given, self._theory, x0, federation)
        rule = FedOGRule(lam=lam, eta=eta, gamma=gamma, u_bar=x0, u_hat=x0, u_hat_before=x0)
        if self._theory or None not in (self._lam, self._eta):
            return rule
        default_eta = eta if self._eta is None else None
        return StepControl(rule=rule, lam_adapts=self._lam is None, default_eta=default_eta)
