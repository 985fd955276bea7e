"""The shared metric changes the way to the root, and never the root."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from fedroot import InputError, OperatorError, solve
from fedroot._linearised import Metric
from fedroot.problems import SVM, LeastSquares, Logistic, Softmax, columns_of, federate
from fedroot.resolvents import L1, Ball, Box, GroupLasso
from fedroot.strategies import (
    AcFedDR,
    FedAvg,
    FedDR,
    FedNewton,
    FedOG,
    FedProx,
    FedQuasiNewton,
    Scaffold,
)
from fedroot.testing import check_strategy
from tests.games import game

MODELS = {
    "logistic": Logistic,
    "squares": LeastSquares,
    "softmax": lambda X, y, **options: Softmax(X, y, classes=3, **options),
    "svm": SVM,
}
# Rows, columns and density: each takes another way through the resolvent.
SHAPES = {"dense": (30, 5, 1), "sparse": (60, 50, 0.04), "wide": (4, 30, 1), "few": (4, 60, 0.2)}


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("model", MODELS)
def test_the_operator_in_a_metric_is_the_operator_of_other_variables(model, shape, bias):
    random, (rows, columns, density) = np.random.default_rng(0), SHAPES[shape]
    X = random.uniform(1, 2, (rows, columns)) * (random.random((rows, columns)) < density)
    X[:, 0], X[:, 1] = 1 + random.random(rows), 0
    G = MODELS[model](X if density == 1 else csr_array(X), np.arange(rows) % 2, l2=0.1, bias=bias)
    means = np.append(random.random(columns), 0) if bias else np.zeros(columns)
    metric = Metric(means, 2 ** random.uniform(-2, 2, means.size))
    block = np.diag(1 / metric.scales)
    block[-1] -= means / metric.scales
    P = np.kron(np.eye(G.dimension // means.size), block)
    H, z = columns_of(G).in_metric(metric, "key"), random.normal(size=G.dimension)

    np.testing.assert_allclose(metric.to_x(z), P @ z, atol=1e-12)
    np.testing.assert_allclose(metric.to_z(P @ z), z, atol=1e-12)
    np.testing.assert_allclose(H(z), P.T @ G(P @ z), atol=1e-10)
    np.testing.assert_allclose(
        H.batch(z, np.r_[0, 2]), P.T @ G.batch(P @ z, np.r_[0, 2]), atol=1e-9
    )
    for step in (0.5, 30.0):
        y = H.resolvent(z, step)
        if model != "svm":
            np.testing.assert_allclose(y + step * P.T @ G(P @ y), z, atol=1e-8)
        tries = y + 1e-4 * random.normal(size=(20, y.size))
        costs = [step * G.objective(P @ u) + (u - z) @ (u - z) / 2 for u in (y, *tries)]
        assert np.argmin(costs) == 0
    if model != "svm":
        np.testing.assert_allclose(H.jacobian(z), P.T @ G.jacobian(P @ z) @ P, atol=1e-10)
        assert np.linalg.norm(H.jacobian(z), 2) <= H.lipschitz * (1 + 1e-9)


def uneven(sizes=(1e-2, 1.0, 30.0, 1.0), kind=LeastSquares, mean=5):
    """Four clients whose columns have large means and very different sizes."""
    random = np.random.default_rng(0)
    X = random.normal(size=(4, 25, 4))
    return federate(kind, [((A + mean) * sizes, A @ [1, -2, 3, 0] + 0.1 * A[:, 3] ** 2) for A in X])


def run(operators, strategy, **options):
    options = {"rounds": 1500, "tol": 1e-11, "engine": "local"} | options
    return solve(operators, np.zeros(5), strategy, **options)


@pytest.mark.parametrize("kind", [AcFedDR, FedDR, FedOG, Scaffold])
def test_badly_scaled_columns_are_solved_only_in_the_metric(kind):
    exact = run(uneven(), FedNewton()).x
    result = run(uneven(), kind(metric=True, fraction_train=0.5), dropout=0.1)
    np.testing.assert_allclose(result.x, exact, rtol=1e-5, atol=1e-6)
    plain = run(uneven(), kind(metric=False, fraction_train=0.5), rounds=40)
    assert abs(plain.x[0] - exact[0]) > 10 and "metric" not in plain.parameters


@pytest.mark.parametrize(
    "T",
    [L1([0.1, 0.1, 0.1, 0.3, 0]), L1(0.2), Box(-1, 0.7), Ball(1.0), GroupLasso(0.3, [[0, 3], [1]])],
    ids=["free bias", "penalised bias", "box", "ball", "groups"],
)
def test_a_penalty_or_constraint_keeps_its_root_and_its_exact_values(T):
    operators = uneven((0.3, 1.0, 3.0, 1.0), mean=0.5)
    exact = run(operators, FedNewton(resolvent=T)).x
    result = run(operators, AcFedDR(resolvent=T, fraction_train=1), tol=1e-9, score_every=10)
    assert result.parameters["metric"] and result.status == "converged"
    np.testing.assert_allclose(result.x, exact, atol=1e-6)
    np.testing.assert_array_equal(np.isin(result.x, [0, -1, 0.7]), np.isin(exact, [0, -1, 0.7]))


def test_a_huge_mean_and_a_constant_column_keep_their_digits():
    random = np.random.default_rng(0)
    A = random.integers(-500, 500, size=(4, 25, 4)) * [1.0, 1.0, 0.0, 0.0]
    operators = federate(
        LeastSquares, [(a + np.r_[1.7e12, 0, 0.1, 0], a @ [2, 3, 0, 0]) for a in A]
    )
    x = run(operators, AcFedDR(fraction_train=1), rounds=100, tol=None).x
    np.testing.assert_allclose(x[:4], [2, 3, 0, 0], atol=1e-8)


@pytest.mark.parametrize(
    ("strategy", "used"),
    [
        *((kind(), True) for kind in (AcFedDR, FedDR, FedOG)),
        *((kind(preset="theory"), False) for kind in (AcFedDR, FedDR, FedOG)),
        *((kind(), False) for kind in (FedAvg, FedProx, Scaffold)),
        *((kind(metric="auto"), True) for kind in (FedAvg, FedProx, Scaffold)),
        (AcFedDR(r=5), True),
        (AcFedDR(beta=1), False),
        (AcFedDR(beta=1, omega=0.3, r=4, metric=True), True),
        (FedOG(lam=1e-6, eta=0.1, gamma=0.5), False),
    ],
)
def test_who_gets_the_metric(strategy, used):
    assert run(uneven(), strategy, rounds=2).parameters.get("metric", False) == used


def test_a_subclass_with_another_operator_is_not_taken_for_its_rows():
    class Shifted(LeastSquares):
        def __call__(self, x):
            return super().__call__(x) + 1

    assert "metric" not in run(uneven(kind=Shifted), FedOG(), rounds=2).parameters


def test_a_metric_that_would_be_ignored_is_refused():
    with pytest.raises(InputError, match="needs linear models"):
        solve(game(), np.ones(6), FedAvg(metric=True), engine="local")
    with pytest.raises(InputError, match="True, False or 'auto', not 'yes'"):
        FedOG(metric="yes")


@pytest.mark.parametrize("kind", [AcFedDR, FedNewton, FedQuasiNewton])
def test_a_start_of_the_wrong_length_is_named(kind):
    operators = [Softmax(np.eye(3), [0, 1, 2], classes=3)]
    with pytest.raises(OperatorError, match="takes vectors of length 12"):
        solve(operators, np.zeros(13), kind(resolvent=L1(0.1)), engine="local")


def test_the_metric_survives_checkpoints_masks_and_lost_states():
    check_strategy(AcFedDR(metric=True))
    check_strategy(FedAvg(metric=True), exact=False)
