"""Federated answers against independent solvers on the pooled data, with default parameters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog, minimize
from sklearn import datasets
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression, Ridge
from sklearn.metrics import hinge_loss, log_loss
from sklearn.preprocessing import scale
from sklearn.svm import SVC

from fedroot import InputError, _models, problems, solve
from fedroot.resolvents import Product, Simplex
from fedroot.strategies import AcFedDR, Auto, FedAvg, FedOG


def load(name, columns=slice(None)):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    order = np.argsort(y, kind="stable")
    return scale(X[order, columns]), y[order]


def fit(problem, X, y, l1, l2, strategy=Auto, rounds=1500, tol=1e-9):
    """The rows are sorted by target, and one client has one of them while another has most."""
    classes = 0 if problem == "least-squares" else y.max() + 1
    model = _models.build(problem, features=X.shape[1], classes=classes, l1=l1, l2=l2, seed=0)
    parts = np.split(np.arange(len(y)), [1, 6, len(y) // 8, len(y) // 3])
    operators = [model.operator(X[part], y[part], 5 * len(part) / len(y)) for part in parts]
    strategy = strategy(resolvent=model.resolvent, fraction_train=0.4)
    result = solve(operators, model.x0, strategy, rounds=rounds, tol=tol, engine="local")
    return model.solution(result.x), result


def penalty(w, l1, l2):
    return l1 * np.abs(w).sum() + l2 / 2 * np.square(w).sum()


@pytest.mark.parametrize("strategy", [Auto, AcFedDR])
@pytest.mark.parametrize(("l1", "l2"), [(0, 0.01), (0.02, 0)])
@pytest.mark.parametrize(("problem", "data"), [("logistic", "breast_cancer"), ("softmax", "wine")])
def test_classifiers_equal_scikit_learn(problem, data, l1, l2, strategy):
    X, y = load(data, slice(10))
    solver = "saga" if l1 else "newton-cholesky"
    reference = LogisticRegression(
        C=1 / (len(y) * (l1 + l2)), l1_ratio=float(l1 > 0), solver=solver, tol=1e-10, max_iter=10**5
    ).fit(X, y)
    weights, best = reference.coef_, log_loss(y, reference.predict_proba(X))
    best += penalty(weights, l1, l2)

    solution, result = fit(problem, X, y, l1, l2, strategy, tol=1e-7)
    solution = np.atleast_2d(solution)
    reference.coef_, reference.intercept_ = solution[:, :-1], solution[:, -1]
    found = log_loss(y, reference.predict_proba(X)) + penalty(reference.coef_, l1, l2)
    assert found == pytest.approx(best, rel=1e-6)
    assert result.history[-1]["objective"] == pytest.approx(found, rel=1e-12)
    assert_array_equal(reference.coef_ == 0, weights == 0)
    assert np.any(weights == 0) == (l1 > 0)


@pytest.mark.parametrize("strategy", [Auto, AcFedDR])
@pytest.mark.parametrize(
    ("l1", "l2", "reference"),
    [
        (0, 0.1, Ridge(0.1 * 442)),
        (2, 0, Lasso(2, tol=1e-12)),
        (3, 1, ElasticNet(4, l1_ratio=0.75, tol=1e-12)),
    ],
)
def test_regressions_equal_scikit_learn(l1, l2, reference, strategy):
    X, y = load("diabetes")
    reference.fit(X, y)
    solution, _ = fit("least-squares", X, y, l1, l2, strategy, tol=1e-7)

    def objective(w, bias):
        return np.mean(np.square(X @ w + bias - y)) / 2 + penalty(w, l1, l2)

    best = objective(reference.coef_, reference.intercept_)
    assert objective(solution[:-1], solution[-1]) == pytest.approx(best, rel=1e-6)
    assert_array_equal(solution[:-1] == 0, reference.coef_ == 0)


@pytest.mark.parametrize(("strategy", "name"), [(Auto, "newton"), (AcFedDR, "acfeddr")])
def test_svm_equals_scikit_learn(strategy, name):
    X, y = load("breast_cancer")
    reference = SVC(kernel="linear", C=1 / (len(y) * 0.01), tol=1e-9).fit(X, y)
    best = hinge_loss(y, reference.decision_function(X)) + penalty(reference.coef_, 0, 0.01)
    solution, result = fit("svm", X, y, 0, 0.01, strategy, rounds=500)
    found = hinge_loss(y, X @ solution[:-1] + solution[-1]) + penalty(solution[:-1], 0, 0.01)
    assert found == pytest.approx(best, rel=1e-3)
    assert (result.strategy, result.residual_kind) == (name, "certificate")


@pytest.mark.parametrize("strategy", [FedOG, FedAvg])
def test_strategies_without_a_resolvent_refuse_the_svm(strategy):
    with pytest.raises(InputError, match="AcFedDR"):
        fit("svm", *load("breast_cancer"), 0, 0.01, strategy)


def test_robust_logistic_minimises_the_worst_loss():
    X, y = load("breast_cancer", slice(3))
    versions = X + np.random.default_rng(0).normal(size=(4, *X.shape))
    shards = [(versions[:, part], y[part]) for part in np.split(np.arange(569), [2, 50, 300])]
    operators = problems.federate(problems.RobustLogistic, shards)
    mixture = Product((slice(4, None), Simplex()))

    def losses(w):
        return np.logaddexp(0, (1 - 2 * y) * (versions @ w[:3] + w[3])).mean(axis=1)

    bound = {"type": "ineq", "fun": lambda z: z[4] - losses(z)}
    best = minimize(lambda z: z[4], np.zeros(5), constraints=bound, tol=1e-12).fun
    for strategy in Auto, AcFedDR:
        chosen, x0 = strategy(resolvent=mixture, fraction_train=0.5), mixture(np.zeros(8), 1.0)
        result = solve(operators, x0, chosen, rounds=1000, tol=1e-7, engine="local")
        assert losses(result.x).max() == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("strategy", [Auto, AcFedDR])
def test_matrix_game_value_equals_linprog(strategy):
    payoffs = np.random.default_rng(0).normal(size=(5, 4, 6))
    mean = payoffs.mean(axis=0)
    # The least t with meanᵀ u ≤ t, for a probability vector u.
    value = linprog(
        [0, 0, 0, 0, 1],
        A_ub=np.column_stack([mean.T, -np.ones(6)]),
        b_ub=np.zeros(6),
        A_eq=[[1, 1, 1, 1, 0]],
        b_eq=[1],
        bounds=[(0, None)] * 4 + [(None, None)],
    ).fun
    players = Product((slice(4), Simplex()), (slice(4, 10), Simplex()))
    games = [problems.QuadraticGame(payoff) for payoff in payoffs]
    chosen = strategy(resolvent=players, fraction_train=0.4)
    x = solve(games, players(np.zeros(10), 1.0), chosen, rounds=4000, tol=1e-7, engine="local").x
    # Neither player gains by leaving the equilibrium.
    assert_allclose([np.max(x[:4] @ mean), np.min(mean @ x[4:])], value, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_fedog_converges_on_a_nonmonotone_game_with_a_weak_minty_solution():
    offsets = np.random.default_rng(0).normal(size=(5, 2))
    games = [
        problems.QuadraticGame([[coupling]], P=-0.05, Q=-0.05, b=b, c=c)
        for coupling, (b, c) in zip(np.linspace(0.8, 1.2, 5), offsets, strict=True)
    ]
    matrix = np.mean([game.matrix for game in games], axis=0)
    # ⟨Gx, x − x*⟩ ≥ −ρ‖Gx‖² holds for this ρ and no smaller one.
    inverse = np.linalg.inv(matrix)
    ρ, L = -np.linalg.eigvalsh(inverse + inverse.T)[0] / 2, max(game.lipschitz for game in games)
    assert not any(game.monotone for game in games) and 0 < 8 * L * ρ <= 1

    def run(strategy):
        return solve(games, np.ones(2), strategy, rounds=3000, tol=1e-7, engine="local")

    λ = (1 - 2 * ρ * L) / (2 * L * (1 + L * ρ))  # The middle of the theorem's interval.
    for strategy in FedOG(lam=λ, eta=0.2, gamma=0.5, fraction_train=0.4), FedOG():
        assert_allclose(run(strategy).x, -inverse @ offsets.mean(axis=0), atol=1e-6)
    assert run(FedAvg(fraction_train=1.0)).history[-1]["residual"] > 1


def wrapped_problems():
    centers = np.array([[3.0, 0.0], [0.0, 6.0], [6.0, 6.0]])
    turn = np.array([[0.0, 1.0], [-1.0, 0.0]])
    saddles = [
        problems.from_saddle(lambda u, v, a=a, b=b: (u - a) ** 2 + u * v - (v - b) ** 2, split=1)
        for a, b in centers
    ]
    maps = [problems.from_fixed_point(lambda x, c=c: turn @ x + c) for c in centers]
    inequality = problems.from_variational_inequality(
        [lambda x, c=c: x - c for c in centers], lambda v: v / max(1, np.linalg.norm(v))
    )
    return [(saddles, None, [0.8, 4.4]), (maps, None, [3.5, 0.5]), (*inequality, [0.6, 0.8])]


@pytest.mark.parametrize("strategy", [Auto, FedOG, AcFedDR])
@pytest.mark.parametrize(("operators", "resolvent", "answer"), wrapped_problems())
def test_wrapped_functions_reach_their_known_answers(operators, resolvent, answer, strategy):
    chosen = strategy(resolvent=resolvent, fraction_train=0.67)
    result = solve(operators, np.zeros(2), chosen, rounds=2000, tol=1e-6, engine="local")
    assert_allclose(result.x, answer, atol=1e-4)
