"""What the defaults reach, on easy problems and on awkward ones."""

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import ElasticNet
from sklearn.preprocessing import scale
from sklearn.svm import SVC

from fedroot import OperatorError, solve
from fedroot.clients import CheckedOperator
from fedroot.clients._probes.lipschitz import estimate
from fedroot.problems import SVM, Affine, LeastSquares, federate
from fedroot.problems._games import dissimilar_games
from fedroot.resolvents import L1
from fedroot.strategies import AcFedDR, FedDR, FedOG
from tests.games import game, pooled_root, shrink
from tests.grids import LocalGrid
from tests.strategies.test_faults import start

both = pytest.mark.parametrize("kind", [AcFedDR, FedOG])


def run(operators, x0, strategy, rounds, **options):
    options = {"engine": "local", "score_every": 10} | options
    return solve(operators, x0, strategy, rounds=rounds, **options)


def residuals(result):
    return np.array([row["residual"] for row in result.history[::10]])


def by_label(X, y, clients=10):
    return [(X[part], y[part]) for part in np.array_split(np.argsort(y, kind="stable"), clients)]


def single_precision(G):
    def operator(x):
        return G(x).astype(np.float32)

    operator.dtype, operator.resolvent = np.float32, G.resolvent
    return operator


AWKWARD = {
    "one client": (game(1), np.ones(6), {}),
    "all clients": (game(), np.ones(6), {"fraction_train": 1}),
    "unequal chances": (game(), np.ones(6), {"probabilities": [1, 2, 3, 1, 2, 3]}),
    "identical clients": (game(1) * 5, np.ones(6), {}),
    "far start": (game(), np.full(6, 1e8), {}),
    "flat start": ([lambda x, a=a: x**3 - a for a in (1, 60, -5)], [0.0], {"fraction_train": 1}),
    "steep start": ([lambda x, a=a: np.sinh(x - a) for a in range(5)], [20.0], {}),
    "saturated": ([lambda x, a=a: np.arctan(x - a) for a in range(5)], [1e3], {}),
    "one steep, rare client": (
        [Affine(np.eye(2) * (1 if i else 1e4), [i, 1]) for i in range(5)],
        np.zeros(2),
        {"probabilities": [1, 3, 3, 3, 3], "fraction_train": 0.4},
    ),
    "constant operators": (
        [Affine(np.zeros((2, 2)), [a, 1]) for a in (1, 2, -6)],
        np.zeros(2),
        {"resolvent": lambda v, step: np.clip(v, -1, 1)},
    ),
    "concave clients": ([Affine([[a]], 1 + a * a) for a in (-1, 2, 2, -0.3, 3)], [0.0], {}),
}


@both
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_problems_converge(kind, case):
    operators, x0, options = AWKWARD[case]
    assert run(operators, x0, kind(**options), 1500, tol=1e-5).status == "converged"


@both
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_scale_of_the_operators_changes_nothing(kind, factor):
    plain, scaled = (
        run([Affine(c * G.A, -c * G.b) for G in game()], np.ones(6), kind(), 60).x
        for c in (1, factor)
    )
    np.testing.assert_allclose(plain, scaled, atol=1e-9)


@both
def test_unscaled_features_do_not_diverge(kind):
    X, y = load_diabetes(return_X_y=True)
    operators = federate(LeastSquares, by_label(scale(X) * np.logspace(-3, 6, 10), y), l2=1e-4)
    history = residuals(run(operators, np.zeros(11), kind(), 200))
    assert history.max() < 3 and history[-1] < 0.2


@pytest.mark.parametrize("kind", [AcFedDR, FedDR, FedOG])
def test_a_start_at_the_root_stays_there(kind):
    root, seen = pooled_root(game()), []
    result = run(game(), root, kind(resolvent=shrink), 100, callback=lambda _, x: seen.append(x))
    assert result.status == "finished"
    assert np.abs(np.array(seen) - root).max() < 1e-12


@both
@pytest.mark.parametrize(("wrap", "floor"), [(lambda G: G, 1e-12), (single_precision, 1e-4)])
def test_nothing_drifts_once_only_rounding_is_left(kind, wrap, floor):
    strategy, steps = kind(fraction_train=0.5), []
    operators = [wrap(G) for G in game(2)]
    observers = [lambda run: steps.append(run.driver.rule.parameters())]
    result = start(strategy, LocalGrid(operators), operators, observers=observers).advance(1200)
    assert residuals(result)[60:].max() < floor
    assert steps[700] == steps[-1]


def test_fedog_solves_a_weak_minty_game_by_backing_off():
    rng = np.random.default_rng(0)
    operators = [Affine([[-0.33, 1], [-1, -0.33]], rng.normal(size=2)) for _ in range(5)]
    first = run(operators, np.ones(2), FedOG(gamma=0), 1).parameters
    assert residuals(run(operators, np.ones(2), FedOG(**first), 200))[-1] > 1
    result = run(operators, np.ones(2), FedOG(gamma=0), 3000, tol=1e-4)
    assert result.status == "converged" and result.parameters["eta"] < first["eta"]


@pytest.mark.parametrize("l1", [0.0, 0.5])
def test_acfeddr_reaches_high_accuracy(l1):
    X, y = load_diabetes(return_X_y=True)
    X, l2 = scale(X), 0.01
    operators = federate(LeastSquares, by_label(X, y), l2=l2)
    strategy = AcFedDR(resolvent=L1(np.append(np.full(10, l1), 0)) if l1 else None)
    result = run(operators, np.zeros(11), strategy, 1200, tol=1e-10)
    assert result.status == "converged"
    if l1:
        fit = ElasticNet(alpha=l1 + l2, l1_ratio=l1 / (l1 + l2), tol=1e-14, max_iter=10**5)
        weights = fit.fit(X, y).coef_
    else:
        weights = np.linalg.solve(X.T @ X / len(y) + l2 * np.eye(10), X.T @ y / len(y))
    np.testing.assert_allclose(result.x, np.append(weights, y.mean()), atol=1e-5)


def test_acfeddr_solves_the_hinge_svm():
    X, y = load_breast_cancer(return_X_y=True)
    X, l2 = scale(X), 0.01
    fit = SVC(kernel="linear", C=1 / (l2 * len(y)), tol=1e-8).fit(X, y)
    best = np.maximum(0, 1 - (2 * y - 1) * fit.decision_function(X)).mean()
    best += l2 / 2 * np.sum(fit.coef_**2)
    result = run(federate(SVM, by_label(X, y), l2=l2), np.zeros(31), AcFedDR(), 350)
    assert result.history[-1]["objective"] == pytest.approx(best, rel=1e-3)
    assert residuals(result)[-1] < 1e-2


def test_acfeddr_solves_dissimilar_nearly_bilinear_games():
    result = run(dissimilar_games(), np.zeros(40), AcFedDR(), 2000, tol=1e-6)
    assert result.status == "converged"


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "matrix", [[[0, 5], [0, 0]], [[0, 2], [-2, 0]], np.diag(np.logspace(-3, 6, 40)), [[0]]]
)
def test_the_lipschitz_estimate_is_the_spectral_norm(matrix, dtype):
    def G(x):
        return (np.array(matrix) @ x + 1).astype(dtype)

    G.dtype = dtype
    found = estimate(CheckedOperator(G), np.ones(len(matrix)))
    assert found == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-3)


def test_a_declared_lipschitz_constant_is_used_and_checked():
    def G(x):
        return x

    G.lipschitz = 7
    assert estimate(CheckedOperator(G), np.ones(2)) == 7
    G.lipschitz = float("nan")
    with pytest.raises(OperatorError, match="client 0 failed: its lipschitz is nan"):
        run([G], np.ones(2), FedOG(), 1)
