"""The strategies of Flower that have a name on the command line."""

from typing import Any, ClassVar

from flwr.serverapp import strategy as flower

from fedroot import _checks
from fedroot._errors import InputError
from fedroot.strategies.flower.adapter import FlowerStrategy

_LOCAL = ["lr", "epochs", "batch_size", "balance", "metric"]
_SHARES = ("beta_1", "beta_2", "server_momentum")


class _Named(FlowerStrategy):
    """Takes the parameters of the local steps and those of Flower's strategy side by side."""

    kind: ClassVar[type[flower.FedAvg]]
    defaults: ClassVar[dict[str, float | None]]  # None leaves a parameter to Flower.

    def __init__(self, **arguments: Any) -> None:
        given = {name: arguments.pop(name, default) for name, default in self.defaults.items()}
        own = {name: _checked(name, value) for name, value in given.items() if value is not None}
        strategy = self.kind(min_train_nodes=1, min_available_nodes=1, **own)
        vars(strategy).pop("eta_l", None)  # So that the local step is chosen as FedAvg's is.
        arguments.setdefault("fraction_train", 0.2)
        super().__init__(strategy, **arguments)

    @classmethod
    def _parameter_names(cls) -> list[str]:
        return [*_LOCAL, *cls.defaults]


def _checked(name: str, value: Any) -> Any:
    if name == "num_malicious_nodes":
        return _checks.whole(name, value, least=0)
    if name not in (*_SHARES, "beta"):
        return _checks.number(name, value, above=0)
    if (share := _checks.number(name, value, least=0)) >= (limit := 1 if name in _SHARES else 0.5):
        raise InputError(f"{name} must be below {limit}, not {value!r}.")
    return share


def _named(name: str, kind: type[flower.FedAvg], **defaults: float | None) -> type[_Named]:
    return type(kind.__name__, (_Named,), {"name": name, "kind": kind, "defaults": defaults})


NAMED = {
    kind.name: kind
    for kind in (
        _named("fedavgm", flower.FedAvgM, server_learning_rate=None, server_momentum=0.9),
        _named("fedadam", flower.FedAdam, eta=None, beta_1=None, beta_2=None, tau=None),
        _named("fedyogi", flower.FedYogi, eta=None, beta_1=None, beta_2=None, tau=None),
        _named("fedadagrad", flower.FedAdagrad, eta=None, tau=None),
        _named("fedmedian", flower.FedMedian),
        _named("trimmed-mean", flower.FedTrimmedAvg, beta=None),
        _named("krum", flower.Krum, num_malicious_nodes=None),
    )
}
