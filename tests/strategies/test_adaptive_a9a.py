"""The defaults on a9a: unit rows, no penalty, 4 of 20 clients a round, 50 rounds."""

import pytest

from fedroot import solve
from fedroot.data import DataSpec
from fedroot.server._jobs.options import RunOptions
from fedroot.server._jobs.workload import Workload
from fedroot.strategies import AcFedDR, FedDR, FedOG


@pytest.mark.parametrize(
    ("partition", "goals", "lam"), [("iid", (5e-4, 1e-2), 19), ("label", (3e-3, 2e-2), 16)]
)
def test_the_defaults_need_no_tuning(real_data, partition, goals, lam):
    data = DataSpec("a9a", clients=20, partition=partition, scale="unit-rows")
    work = Workload(RunOptions(data, l2=0.0))

    def residual(strategy):
        options = {"rounds": 50, "score_every": 50, "engine": "local"}
        return solve(work.operators, work.model.x0, strategy, **options).history[-1]["residual"]

    assert residual(AcFedDR()) < min(goals[0], 1.2 * residual(FedDR()))
    assert residual(FedOG()) < min(goals[1], residual(FedOG(lam=lam, eta=0.375, gamma=0.2)))
