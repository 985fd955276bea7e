"""AcFedDR's r adapts on gradients, and the clients follow its changes."""

import numpy as np

from fedroot.problems import Affine
from fedroot.strategies import AcFedDR, Driver, Exchanges, GridTransport, Patience
from tests.strategies.test_faults import HostileGrid


class Gradient(Affine):
    symmetric = True


def test_a_changing_r_equals_a_dense_run_however_long_a_client_sleeps():
    random, now, asleep = np.random.default_rng(0), 0, range(20, 70)
    roots = random.normal(size=(6, 2, 8)) * np.logspace(-2, 1, 8)
    G = [Gradient(A.T @ A, random.normal(size=2) @ A) for A in roots]
    grid = HostileGrid(G, lambda node: "reply lost" if node == 2 and now in asleep else "sound")
    exchanges = Exchanges(GridTransport(grid), Patience(misses=1000))
    driver = Driver(AcFedDR(fraction_train=0.5), exchanges)
    driver.start(np.ones(8))
    rule, epochs, sleeper = (
        driver.rule.rule,
        driver.rule.epochs,
        exchanges.transport.roster.index[2],
    )
    epochs.memory, u, w, seen = 0, np.ones((6, 8)), np.zeros((6, 8)), set()

    def g(i, u):
        return u.mean(axis=0) - G[i].resolvent(2 * u.mean(axis=0) - u[i], beta)

    for now in range(1, 130):
        k, r, beta, omega, epoch = rule.k, rule.r, rule.beta, rule.omega, epochs.epoch
        driver.step(now)
        w, u_before = k / (k + r + 2) * w, u - w
        for i in set(driver.cohort) - ({sleeper} if now in asleep else set()):
            eta = omega * (k + r) / (k + r + 2)
            w[i] -= eta / (beta * 0.5) * (g(i, u) - k / (k + r) * g(i, u_before))
        u = u + w
        if epochs.epoch > epoch:
            u, w = u.mean(axis=0) + rule.beta / beta * (u - u.mean(axis=0)), 0 * w
        np.testing.assert_allclose(driver.x, u.mean(axis=0), atol=1e-8)
        seen.add(r)
    assert len(seen) > 1
