"""The server half of each algorithm, as a Flower Strategy, and the base of your own."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.strategies._adaptation import metric_of
    from fedroot.strategies._runtime import (
        Answers,
        Call,
        Driver,
        Exchanges,
        Federation,
        GridTransport,
        MaskedTransport,
        Patience,
        Roster,
        Rule,
        Traits,
        Transport,
        operator_error,
        starting_point,
        traits_from,
    )
    from fedroot.strategies.acfeddr import AcFedDR
    from fedroot.strategies.auto import Auto
    from fedroot.strategies.base import Options, Strategy
    from fedroot.strategies.baselines import FedAvg, FedProx, PrivateFedAvg, Scaffold
    from fedroot.strategies.feddr import FedDR
    from fedroot.strategies.fedog import FedOG
    from fedroot.strategies.flower import NAMED, FlowerStrategy, adapted
    from fedroot.strategies.newton import FedNewton
    from fedroot.strategies.quasi_newton import FedQuasiNewton

__all__ = [
    "AcFedDR",
    "Auto",
    "FedAvg",
    "FedDR",
    "FedNewton",
    "FedOG",
    "FedProx",
    "FedQuasiNewton",
    "Federation",
    "FlowerStrategy",
    "PrivateFedAvg",
    "Rule",
    "Scaffold",
    "Strategy",
    "Traits",
]
__getattr__ = front_door(__name__)


def __dir__() -> list[str]:
    return __all__
