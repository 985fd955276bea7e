"""FedAvg, the server's half: clients take local steps from x, and the server averages."""

from typing import Any, ClassVar, Unpack

from fedroot import _checks, _local_steps
from fedroot._numerics import blockwise
from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import LocalSteps, Move
from fedroot.strategies._adaptation import Decay, MetricChoice, MetricOption
from fedroot.strategies._runtime import Federation, Rule, Traits
from fedroot.strategies.base import Options, Strategy
from fedroot.strategies.baselines.model_rounds import ModelRounds
from fedroot.strategies.baselines.survey import MOST_STRETCH, Findings, survey


@stored("fedavg", "x lr epochs batch_size mean_steps divisor mu")
class FedAvgRule(Rule):
    x: Array
    lr: float
    epochs: int
    batch_size: int
    mean_steps: float
    divisor: float | None  # None if unequal clients are not balanced.
    mu: float | None = None  # FedProx's.

    def request(self, federation: Federation) -> LocalSteps:
        return LocalSteps(**self.local_run(federation))

    def update(self, total: Move, count: int, federation: Federation) -> None:
        self.x = federation.resolvent(*self.average(total, count, federation))

    def local_run(self, federation: Federation) -> dict[str, Any]:
        """The fields of a request that describe the clients' local steps."""
        plan = {"x": self.x, "lr": self.lr, "mu": self.mu or 0.0}
        plan |= {"epochs": self.epochs, "batch_size": self.batch_size}
        plan["mean_steps"] = 0.0 if self.divisor is None else self.mean_steps
        return plan | {"seed": federation.seed, "round": federation.round}

    def horizon(self) -> float:
        """A client with the mean number of steps moves by about −horizon·G_i(x) / weight_i."""
        return _local_steps.horizon(self.lr, self.mean_steps, self.mean_steps, self.mu or 0.0)

    def average(self, total: Move, count: int, federation: Federation) -> tuple[Array, float]:
        """The averaged point, and the h for which it is x − h·G(x) on average, to first order.

        To balance clients, the sum is divided by a constant: a cohort's own total favours small
        and rare ones.
        """
        stretch, h = 1.0, self.horizon()
        if self.divisor is not None:
            stretch, h = total.share / self.divisor, h * federation.n / self.divisor
            # Those who answered stand in for those who did not, as far as that is stable.
            stretch = max(stretch, min(MOST_STRETCH, stretch * federation.cohort_size / count))
        factor = stretch / total.share
        return blockwise(lambda x, dy: x + factor * dy, self.x, total.dy), h

    def parameters(self) -> dict[str, Any]:
        named = {"lr": self.lr, "epochs": self.epochs, "batch_size": self.batch_size, "mu": self.mu}
        return {name: value for name, value in named.items() if value is not None}


class LocalStrategy(Strategy):
    """The options and the set-up that FedAvg, FedProx and SCAFFOLD share."""

    step_parameter = "lr"
    # A default step starts with lr·K·L ≤ _reach, and each turn counts _decay times its size.
    _reach: ClassVar[float] = 60.0
    _decay: ClassVar[float] = 1.0
    _balance: bool | None = None

    def __init__(
        self,
        *,
        lr: float | None = None,
        epochs: int = 5,
        batch_size: int | None = None,
        metric: MetricOption = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(**options)
        self._lr = _checks.optional("lr", lr, above=0)
        self._epochs = _checks.whole("epochs", epochs, least=1)
        self._batch_size = batch_size
        if batch_size is not None:
            self._batch_size = _checks.whole("batch_size", batch_size, least=1)
        self._metric = MetricChoice(metric, by_default=False)

    def check(self, traits: Traits, dimension: int) -> None:
        super().check(traits, dimension)
        self._metric.check(traits)

    def begin(self, x0: Array, federation: Federation) -> Rule:
        return self._metric.around(self._begin, x0, federation)

    def _begin(self, x0: Array, federation: Federation) -> Rule:
        found = survey(x0, federation, self._lr, self._epochs, self._batch_size, self._reach)
        rule = self._rule(x0, found)
        return Decay(rule=rule, first_lr=rule.lr, speed=self._decay) if found.estimated else rule

    def _rule(self, x0: Array, found: Findings) -> FedAvgRule:
        rule = FedAvgRule(x=x0, **found.plan())
        if self._balance is False:
            rule.divisor = None
        return rule

    def _set_balance(self, balance: bool | None) -> None:
        self._balance = None if balance is None else _checks.flag("balance", balance)


class FedAvg(ModelRounds, LocalStrategy):
    """Federated averaging: local minibatch steps, then a weighted average.

    A sampled client repeats y ← y − lr·g_i(y) from y = x, for `epochs` passes over its rows in
    minibatches of `batch_size`. On a game that is local descent-ascent. The server averages the
    y's and applies the resolvent of T. A given `lr` is constant; by default it starts from the
    clients' Lipschitz constants and decays, and `batch_size` is 32. A network's own optimiser
    and DataLoaders set the two instead. McMahan et al., arXiv 1602.05629.

    `balance` corrects for clients that differ in size, so that none counts twice. That is the
    default in `solve`. Without it, and by default in a ServerApp, the average is Flower's.

    metric: whether to work on centred and scaled columns, which speeds up a linear model and
        leaves its answer as it is. True requires that, and "auto" does it where the operators are
        linear models. The default is False, which is the published algorithm.

    >>> strategy = FedAvg(lr=0.1, epochs=5, batch_size=32)
    """

    name = "fedavg"

    def __init__(
        self,
        *,
        lr: float | None = None,
        epochs: int = 5,
        batch_size: int | None = None,
        balance: bool | None = None,
        metric: MetricOption = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(lr=lr, epochs=epochs, batch_size=batch_size, metric=metric, **options)
        self._set_balance(balance)
        self._exchanges_models = not metric
