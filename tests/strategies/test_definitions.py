"""FedOG and AcFedDR, through real messages, against dense transcriptions of their definitions."""

import numpy as np
import pytest

from fedroot import solve
from fedroot.strategies import AcFedDR, FedOG
from tests.games import game, shrink

N = 6
X0 = np.linspace(-1, 2, 6)
WEIGHTS = np.array([1, 2, 1, 3, 2, 3])
COHORTS = {
    "one": ({"fraction_train": 0.01}, np.full(N, 1 / N)),
    "several": ({"fraction_train": 0.5}, np.full(N, 0.5)),
    "independent": ({"fraction_train": 0.34, "sampling": "independent"}, np.full(N, 2 / N)),
    "all": ({"fraction_train": 1.0}, np.ones(N)),
    "unequal": ({"fraction_train": 0.5, "probabilities": WEIGHTS}, WEIGHTS / 4),
}


def dense_fedog(G, cohorts, p, lam, eta, gamma):
    def field(x):
        u = np.array([x[i] - lam * G[i](x[i]) for i in range(N)])
        u_hat = shrink(u.mean(axis=0), lam)
        return u_hat, np.array([x[i] - u_hat - lam * (G[i](x[i]) - G[i](u_hat)) for i in range(N)])

    x = np.tile(X0, (N, 1))
    g = g_before = field(x)[1]
    for S in cohorts:
        x[S] -= eta / p[S, None] * (g - gamma * g_before)[S]
        g_before, (u_hat, g) = g, field(x)
        yield u_hat


def dense_acfeddr(G, cohorts, p, beta, omega, r):
    def field(u):
        u_hat = shrink(u.mean(axis=0), beta)
        return u_hat, np.array([u_hat - G[i].resolvent(2 * u_hat - u[i], beta) for i in range(N)])

    u = u_before = np.tile(X0, (N, 1))
    g = g_before = field(u)[1]
    for k, S in enumerate(cohorts):
        theta, gamma, eta = k / (k + r + 2), k / (k + r), omega * (k + r) / (k + r + 2)
        u, u_before = u + theta * (u - u_before), u
        u[S] -= eta / (beta * p[S, None]) * (g - gamma * g_before)[S]
        g_before, (u_hat, g) = g, field(u)
        yield u_hat


def check(kind, definition, cohort, rounds, operators, **parameters):
    options, p = COHORTS[cohort]
    path = []
    result = solve(
        operators,
        X0,
        kind(resolvent=shrink, seed=3, **options, **parameters),
        rounds=rounds,
        engine="local",
        score_every=rounds,
        callback=lambda row, x: path.append(x),
    )
    expected = np.array(list(definition(operators, result.cohorts, p, **parameters)))
    assert result.status == "finished"
    assert np.abs(np.array(path[1:]) - expected).max() < 1e-9
    assert (expected[-1] == 0).any() and (expected[-1] != 0).any(), "the L1 term must matter"


@pytest.mark.parametrize("cohort", COHORTS)
def test_fedog(cohort):
    check(FedOG, dense_fedog, cohort, 200, game(), lam=0.3, eta=0.15, gamma=0.7)


@pytest.mark.parametrize("cohort", COHORTS)
def test_acfeddr(cohort):
    check(AcFedDR, dense_acfeddr, cohort, 200, game(), beta=1.0, omega=0.3, r=4)


@pytest.mark.parametrize("r", [3.1, 20])
@pytest.mark.parametrize("cohort", ["one", "independent"])
def test_acfeddr_over_3000_rounds(cohort, r):
    check(AcFedDR, dense_acfeddr, cohort, 3000, game(curvature=0), beta=0.05, omega=0.01, r=r)


@pytest.mark.parametrize(("j", "k"), [(0, 5), (0, 500), (3, 3), (1, 66), (40, 900), (9000, 9700)])
def test_a_long_idle_client_catches_up(j, k):
    from fedroot.clients.acfeddr import theta_product

    t = np.arange(j, k)
    assert theta_product(j, k, 3.1) == pytest.approx(np.prod(t / (t + 5.1)), rel=1e-10, abs=0)
