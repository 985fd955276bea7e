"""`FlowerStrategy`: any strategy of Flower's Message API, with fedroot's clients."""

import copy
import inspect
import math
from typing import Any, Self, Unpack

from flwr.serverapp import strategy as flower

from fedroot import _checks
from fedroot._errors import InputError
from fedroot._types import Array
from fedroot.strategies._adaptation import MetricOption
from fedroot.strategies._runtime import (
    PRIVACY_WRAPPERS,
    FlowerRounds,
    Rule,
    Sampler,
    innermost,
    wrapper_refusal,
)
from fedroot.strategies.base import Options, Strategy
from fedroot.strategies.baselines import FedAvgRule, Findings, LocalStrategy, ModelRounds
from fedroot.strategies.flower import state
from fedroot.strategies.flower.hooks import Hooks
from fedroot.strategies.flower.rule import FlowerRule

_TRAINING_HOOKS = ("configure_train", "aggregate_train")
_OTHER_HOOKS = ("start", "configure_evaluate", "aggregate_evaluate")
# Flower's names for step sizes, and what tuning calls them.
_STEPS = {
    "eta": "eta",
    "server_learning_rate": "server_learning_rate",
    "eta_l": "lr",
    "client_learning_rate": "lr",
}
_CLIENT_SIDE = (
    flower.DifferentialPrivacyClientSideAdaptiveClipping,
    flower.DifferentialPrivacyClientSideFixedClipping,
)


class FlowerStrategy(LocalStrategy):
    """A strategy of Flower's Message API, whose clients take FedAvg's local steps.

    `solve` and `compare` put this around a Flower strategy by themselves. Do it yourself to set the
    local steps, a resolvent or a seed.

    strategy: such as Flower's `FedAdam()` or `FedMedian()`, your subclass, or a wrapper.
    lr, epochs, batch_size, balance, metric: as for `FedAvg`. `lr` is the strategy's own `eta_l` or
        `client_learning_rate`, if it has one.
    noise_seed: seeds the noise of a privacy wrapper, which otherwise comes from the system.

    `fraction_train` is the strategy's own unless it is given. The strategy sees single replies, so
    it cannot be masked. The resolvent of T is applied to what it returns.

    >>> from flwr.serverapp.strategy import FedAdam
    >>> strategy = FlowerStrategy(FedAdam(eta=0.05, fraction_train=0.2), lr=0.1, epochs=1)
    """

    def __init__(
        self,
        strategy: flower.Strategy,
        *,
        lr: float | None = None,
        epochs: int | None = None,
        batch_size: int | None = None,
        balance: bool | None = None,
        metric: MetricOption = None,
        noise_seed: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        if not isinstance(strategy, flower.Strategy):
            raise InputError(
                "strategy must be a fedroot strategy such as AcFedDR(), or one from "
                f"flwr.serverapp.strategy such as FedAdam(), not {strategy!r}."
            )
        if noise_seed is not None:
            noise_seed = _checks.whole("noise_seed", noise_seed, least=0)
        self._hooks = hooks = Hooks(strategy, noise_seed)
        _check_layers(hooks.layers)
        if noise_seed is not None and not isinstance(strategy, PRIVACY_WRAPPERS):
            raise InputError("noise_seed is for a privacy wrapper. Use seed for other draws.")
        # A FedAvg or FedProx of our own, inside a wrapper or with its hooks overridden, has these.
        self._ours = hooks.layers[-1] if isinstance(hooks.layers[-1], Strategy) else None
        fraction = {"fraction_train": hooks.setting("fraction_train", 1.0)}
        own_lr = hooks.setting("eta_l") or hooks.setting("client_learning_rate")
        super().__init__(
            lr=(own_lr or hooks.setting("_lr")) if lr is None else lr,
            epochs=hooks.setting("_epochs", 5) if epochs is None else epochs,
            batch_size=hooks.setting("_batch_size") if batch_size is None else batch_size,
            metric=metric,
            **(self._ours.options if self._ours else fraction) | options,
        )
        self._set_balance(hooks.setting("_balance") if balance is None else balance)
        if "name" not in vars(type(self)):
            self.name = type(strategy).__name__  # type: ignore[misc]

    def _rule(self, x0: Array, found: Findings) -> FedAvgRule:
        fields = vars(super()._rule(x0, found))
        if isinstance(self._ours, LocalStrategy):
            fields["mu"] = self._ours._rule(x0, found).mu
        first = state.rewind(self._hooks.strategy)
        rule = FlowerRule(**fields, first=first, saved=first)
        vars(rule)["hooks"] = self._hooks
        return rule

    def _steps(self) -> dict[str, tuple[float, bool]]:
        """The step sizes that the Flower strategy holds, and whether each is still its default."""
        inner, steps = self._hooks.layers[-1], {}
        for kind in reversed(type(inner).__mro__):
            for name, parameter in inspect.signature(
                vars(kind).get("__init__", id)
            ).parameters.items():
                if name in _STEPS and isinstance(value := vars(inner).get(name), (int, float)):
                    steps[_STEPS[name]] = float(value), value == parameter.default
        return steps

    def _with(self, **changes: Any) -> Self:
        """A change to one of the server's step sizes is made in a copy of the Flower strategy."""
        held = self._steps().keys() - set(self._parameter_names())
        if steps := {name: changes.pop(name) for name in held & changes.keys()}:
            state.rewind(self._hooks.strategy)
            changes["strategy"] = copy.deepcopy(self._hooks.strategy)
            vars(state.layers_of(changes["strategy"])[-1]).update(steps)
        return super()._with(**changes)

    def _resume(self, rule: Rule) -> None:
        plain, strategy = innermost(rule), self._hooks.strategy
        if plain.unsaved:
            raise InputError(
                f"The run cannot go on from its checkpoint, because {plain.unsaved}, which cannot "
                "be stored. Keep arrays, numbers, text, and lists or dicts of those."
            )
        for then, now in zip(plain.first, state.rewind(strategy), strict=False):
            for name, value in then.items():
                if isinstance(value, (int, float, str)) and _differs(now.get(name), value):
                    raise InputError(
                        f"The run began with {name}={value!r} in its {self.name}, and this one "
                        f"has {now.get(name)!r}. Pass the same, or start a new run."
                    )
        state.load(strategy, plain.saved)
        vars(plain)["hooks"] = self._hooks

    def _sampler(self, clients: int, groups: Any = ()) -> Sampler:
        hooks = self._hooks
        if groups:
            raise InputError(
                f"{self.name} reads each client's reply, and masking leaves only their sums. "
                "Use one of fedroot's strategies, such as FedAvg or PrivateFedAvg."
            )
        for name in ("min_train_nodes", "min_available_nodes"):
            if (least := hooks.setting(name, 1)) > clients:
                raise InputError(f"{self.name} has {name}={least}, and there are only {clients}.")
        fraction = max(
            self.options["fraction_train"], hooks.setting("min_train_nodes", 1) / clients
        )
        sampler = self._drawing(fraction, clients, groups)
        if (assumed := hooks.setting("num_sampled_clients", sampler.size)) != sampler.size:
            raise InputError(
                f"{self.name} scales its noise for num_sampled_clients={assumed}, but a cohort "
                f"has {sampler.size} of the {clients} clients."
            )
        for layer in hooks.layers:
            needed = 4 * layer.num_malicious_nodes + 3 if isinstance(layer, flower.Bulyan) else 0
            if sampler.size < needed:
                raise InputError(
                    f"Bulyan skips every round with fewer than {needed} replies, and a cohort has "
                    f"{sampler.size}. Lower num_malicious_nodes, or raise fraction_train."
                )
        return sampler


def adapted(strategy: Any) -> Strategy:
    """Any strategy as one that fedroot's loop can step, with none of its hooks left out."""
    if isinstance(strategy, Strategy) and not _overridden(strategy, _TRAINING_HOOKS + _OTHER_HOOKS):
        return strategy
    return FlowerStrategy(strategy)


def _differs(first: Any, second: Any) -> bool:
    both_nan = all(isinstance(value, float) and math.isnan(value) for value in (first, second))
    return not (both_nan or (isinstance(first, (int, float, str)) and first == second))


def _overridden(strategy: Any, hooks: tuple[str, ...]) -> list[str]:
    """Those of the hooks that a user has written, where Flower or fedroot has one."""
    written = [
        hook
        for hook in hooks
        if not getattr(getattr(strategy, hook), "__module__", "").startswith(("flwr.", "fedroot."))
    ]
    # A direct subclass of Flower's base has to write the hooks for evaluation, needed or not.
    needless = isinstance(strategy, (flower.FedAvg, FlowerRounds))
    return [hook for hook in written if needless or "evaluate" not in hook]


def _check_layers(layers: list[Any]) -> None:
    for layer in layers:
        name = type(layer).__name__
        if isinstance(layer, Strategy) and not (
            isinstance(layer, ModelRounds) and layer._exchanges_models
        ):
            if layer is not layers[0]:
                raise wrapper_refusal(layers[0], layer)
            hook = next(iter(_overridden(layer, _TRAINING_HOOKS + _OTHER_HOOKS)), None)
            raise InputError(
                f"{name}.{hook} would never be called: this strategy's rule gets sums, and no "
                "messages. Write a Rule of your own, or subclass FedAvg or a Flower strategy."
                if hook
                else f"{name} is a fedroot strategy, so it needs no FlowerStrategy around it."
            )
        if isinstance(layer, (flower.FedXgbBagging, flower.FedXgbCyclic)):
            raise InputError(
                f"{name} exchanges XGBoost's trees, and these clients train arrays. Run it with "
                "fedroot.simulate and a ClientApp of your own."
            )
        if isinstance(layer, _CLIENT_SIDE):
            raise InputError(
                f"{name} needs a clipping mod at each client. Use its server-side twin or "
                "PrivateFedAvg here, or run it with fedroot.simulate and client_app(mods=…)."
            )
        ignored = [f"{name}.{hook}" for hook in _overridden(layer, _OTHER_HOOKS)]
        aggregates = getattr(layer, "evaluate_metrics_aggr_fn", None)
        if aggregates and not getattr(aggregates, "__module__", "").startswith("flwr."):
            ignored.append(f"{name}'s evaluate_metrics_aggr_fn")
        if getattr(layer, "fraction_evaluate", 0) not in (0, 1):
            ignored.append(f"{name}'s fraction_evaluate")
        if ignored:
            raise InputError(
                f"{ignored[0]} would be ignored: solve and compare run their own loop, and score "
                "on all clients. Pass evaluate=…, or run the strategy with fedroot.simulate."
            )
