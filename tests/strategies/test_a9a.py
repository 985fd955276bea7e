"""Fixed parameters on a9a, against the ranges that an independent dense NumPy trial measured."""

import numpy as np
import pytest

from fedroot.data import DataSpec
from fedroot.server._jobs.job import Job
from fedroot.server._jobs.options import RunOptions
from fedroot.server._jobs.workload import Workload

DATA = DataSpec("a9a", clients=20, scale="unit-rows")


@pytest.fixture(scope="module")
def a9a(real_data):
    return Workload(RunOptions(DATA, "fedog", l2=0.0))


def test_the_operator_at_the_start(a9a):
    value = np.mean([G(a9a.model.x0) for G in a9a.operators], axis=0)
    assert np.linalg.norm(value) == pytest.approx(0.316279597, abs=1e-9)


@pytest.mark.parametrize(
    ("strategy", "parameters", "low", "high"),
    [
        ("fedog", {"lam": 10, "eta": 0.4, "gamma": 0.5}, 4e-2, 1e-1),
        ("acfeddr", {"beta": 1e4, "omega": 3800, "r": 3.1}, 1e-3, 3e-3),
    ],
)
def test_residuals_after_50_rounds(a9a, strategy, parameters, low, high):
    for seed in range(3):
        options = RunOptions(
            DATA, strategy, parameters, rounds=50, seed=seed, engine="local", sampling="independent"
        )
        assert low / 2 <= Job(a9a, options).run().history[-1]["residual"] <= 2 * high
