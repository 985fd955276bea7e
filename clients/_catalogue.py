"""The client halves that every client has."""

from collections.abc import Sequence

from fedroot.clients._adaptation import (
    BoxClient,
    GapTally,
    MetricClient,
    RestartClient,
    StepControlClient,
)
from fedroot.clients._newton_rough import BarrierClient, SecantClient
from fedroot.clients._probes import InferenceQueries, Queries
from fedroot.clients._runtime import Client, Responder
from fedroot.clients.acfeddr import AcFedDRClient
from fedroot.clients.baselines import FedAvgClient, ScaffoldClient
from fedroot.clients.feddr import FedDRClient
from fedroot.clients.fedog import FedOGClient
from fedroot.clients.newton import NewtonClient
from fedroot.clients.quasi_newton import QuasiNewtonClient

BUILT_IN: tuple[type[Client], ...] = (
    Queries,
    InferenceQueries,
    FedOGClient,
    StepControlClient,
    AcFedDRClient,
    FedDRClient,
    RestartClient,
    GapTally,
    BoxClient,
    MetricClient,
    NewtonClient,
    QuasiNewtonClient,
    SecantClient,
    BarrierClient,
    FedAvgClient,
    ScaffoldClient,
)


def responder(halves: Sequence[type[Client]] = ()) -> Responder:
    """Answers the requests of the built-in strategies, and those of further halves."""
    return Responder((*BUILT_IN, *halves))
