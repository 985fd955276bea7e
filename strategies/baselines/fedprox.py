"""FedProx, the server's half."""

from typing import Unpack

from fedroot import _checks
from fedroot._errors import InputError
from fedroot._types import Array
from fedroot.strategies._adaptation import MetricOption
from fedroot.strategies.base import Options
from fedroot.strategies.baselines.fedavg import FedAvg, FedAvgRule
from fedroot.strategies.baselines.survey import Findings


class FedProx(FedAvg):
    """FedAvg with a proximal term, which holds each client near the server's x.

    A local step is y ← y − lr·(g_i(y) + μ(y − x)). By default μ = 0.1/(lr·K), for K steps a round.
    The other parameters are FedAvg's. Li et al., arXiv 1812.06127.

    >>> strategy = FedProx(lr=0.1, mu=0.01)
    """

    name = "fedprox"

    def __init__(
        self,
        *,
        lr: float | None = None,
        mu: float | None = None,
        epochs: int = 5,
        batch_size: int | None = None,
        balance: bool | None = None,
        metric: MetricOption = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(
            lr=lr, epochs=epochs, batch_size=batch_size, balance=balance, metric=metric, **options
        )
        self._mu = _checks.optional("mu", mu, least=0)
        if self._lr and self._mu and self._lr * self._mu > 1:
            raise InputError(
                f"lr·mu is {self._lr * self._mu:g}, and above 1 the proximal term overshoots. "
                "Lower lr or mu."
            )

    def _rule(self, x0: Array, found: Findings) -> FedAvgRule:
        if found.adaptive and self._mu is None:
            raise InputError("The default mu suits only SGD. Give one, as in FedProx(mu=0.01).")
        rule = super()._rule(x0, found)
        rule.mu = 0.1 / (rule.lr * rule.mean_steps) if self._mu is None else self._mu
        if found.estimated:
            rule.lr /= 1 + rule.lr * rule.mu
        return rule
