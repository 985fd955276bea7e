"""The defaults on a9a: unit rows, no penalty, 4 of 20 clients a round, 200 rounds."""

import pytest

from fedroot import solve
from fedroot.data import DataSpec
from fedroot.server._jobs.options import RunOptions
from fedroot.server._jobs.workload import Workload
from fedroot.strategies import AcFedDR, FedOG


@pytest.mark.parametrize(("partition", "goal", "lam"), [("iid", 1e-3, 19), ("label", 3e-2, 16)])
def test_the_defaults_need_no_tuning(real_data, partition, goal, lam):
    data = DataSpec("a9a", clients=20, partition=partition, scale="unit-rows")
    work = Workload(RunOptions(data, l2=0.0))

    def residual(strategy):
        options = {"rounds": 200, "score_every": 200, "engine": "local"}
        return solve(work.operators, work.model.x0, strategy, **options).history[-1]["residual"]

    assert residual(AcFedDR()) < goal
    assert residual(FedOG()) < 5 * residual(FedOG(lam=lam, eta=0.375, gamma=0.2))
