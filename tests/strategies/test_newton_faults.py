"""FedNewton's state on a nonlinear problem: under faults, across a checkpoint, and its size."""

import numpy as np
import pytest
from sklearn.datasets import load_wine

from fedroot._store.packing import pack, unpack
from fedroot.problems import Affine
from fedroot.server._run.loop import Run
from fedroot.server._run.scoring import direct_scorer
from fedroot.strategies import Driver, Exchanges, FedNewton, GridTransport, Patience
from tests.grids import LocalGrid
from tests.strategies.awkward import Case
from tests.strategies.test_faults import FATES, HostileGrid

CASE = Case(*load_wine(return_X_y=True), 3, l1=1e-3)


def prepare(grid, operators, strategy):
    return Run(
        Driver(strategy, Exchanges(GridTransport(grid), Patience(misses=60))),
        direct_scorer(operators),
    )


def assert_exact(x):
    assert CASE.residual(x) < 1e-13 * CASE.residual(CASE.x0)
    assert 5 < np.count_nonzero(x == 0) < 39


def test_thirty_percent_of_requests_and_replies_may_be_lost():
    result = CASE.solve(rounds=400, tol=1e-14, dropout=0.3)
    assert_exact(result.x)
    assert np.mean([row["replies"] for row in result.history[1:]]) < 1.3


@pytest.mark.parametrize("fates", [FATES, ["wiped"]], ids=["all", "wiped"])
def test_faults_leave_the_root_unchanged(fates):
    random, seen = np.random.default_rng(0), []

    def fate(node):
        seen.append(random.choice(fates) if len(seen) < 400 and random.random() < 0.3 else "sound")
        return seen[-1]

    run = prepare(HostileGrid(CASE.operators(), fate), CASE.operators(), CASE.strategy())
    run.begin(CASE.x0)
    assert_exact(run.advance(160).x)
    assert set(seen) == {"sound", *fates}


def test_a_restored_server_goes_on_exactly():
    operators = CASE.operators()
    grid = LocalGrid(operators)
    first, second = (prepare(grid, operators, CASE.strategy()) for _ in range(2))
    first.begin(CASE.x0)
    first.advance(8)
    second.restore(unpack(pack(first.snapshot()), writable=True))
    np.testing.assert_array_equal(second.advance(16).x, CASE.solve(rounds=16, tol=None).x)


def test_the_servers_state_does_not_grow_with_the_clients():
    def size(clients):
        operators = [Affine(np.eye(20), float(i)) for i in range(clients)]
        run = prepare(LocalGrid(operators), operators, FedNewton())
        run.begin(np.zeros(20))
        run.advance(5)
        return len(pack(run.driver.snapshot()["rule"]))

    assert size(100) <= size(5) + 64
