"""Huber, quantile, SVM and worst-site models against scikit-learn, SciPy and CVXPY."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import huber
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import QuantileRegressor
from sklearn.preprocessing import scale
from sklearn.svm import SVC

from fedroot import InputError, solve
from fedroot.problems import SVM, Huber, LeastSquares, Logistic, Quantile, federate, worst_site
from fedroot.resolvents import L1, Product
from fedroot.strategies import Auto
from fedroot.testing import check_operator
from tests.command import fedroot

X, Y = load_diabetes(return_X_y=True, scaled=False)
A = np.column_stack([X, np.ones(len(X))])
CELLS, MALIGNANT = load_breast_cancer(return_X_y=True)
CELLS = scale(CELLS[:, :10])


def by_label(X, y, clients=5):
    return [(X[rows], y[rows]) for rows in np.array_split(np.argsort(y, kind="stable"), clients)]


def fit(operators, tol, rounds=150, strategy=None):
    x0 = np.zeros(operators[0].dimension)
    result = solve(operators, x0, strategy, rounds=rounds, tol=tol, engine="local")
    assert result.status == "converged"
    return result.x


@pytest.mark.parametrize(("quantile", "l1"), [(0.9, 0.0), (0.3, 0.5)])
def test_a_quantile_has_the_weights_and_zeros_of_scikit_learn(quantile, l1):
    strategy = Auto(resolvent=Product((slice(-1), L1(l1))) if l1 else None, fraction_train=1)
    x = fit(federate(Quantile, by_label(X, Y), quantile=quantile), 1e-9, 50, strategy)
    peer = QuantileRegressor(quantile=quantile, alpha=l1).fit(X, Y)
    np.testing.assert_allclose(x, [*peer.coef_, peer.intercept_], rtol=1e-4, atol=0)
    assert (x == 0).any() == bool(l1)


@pytest.mark.parametrize("delta", [1e-2, 30.0, 1e3])
def test_huber_reaches_the_minimum_that_scipy_finds(delta):
    x = fit(federate(Huber, by_label(X, Y), delta=delta), 1e-8, 200)
    B = np.column_stack([scale(X), np.ones(len(X))])
    peer = minimize(
        lambda u: huber(delta, B @ u - Y).mean() / delta,
        np.linalg.lstsq(B, Y)[0],
        jac=lambda u: B.T @ np.clip((B @ u - Y) / delta, -1, 1) / len(Y),
        tol=1e-12,
    )
    assert huber(delta, A @ x - Y).mean() / delta == pytest.approx(peer.fun, rel=1e-9)


def test_an_svm_split_by_label_reaches_1e_4_in_100_rounds():
    operators = federate(SVM, by_label(CELLS, MALIGNANT, 10), l2=1 / len(CELLS))
    peer = SVC(kernel="linear", C=1.0, tol=1e-9).fit(CELLS, MALIGNANT)
    reached, least = (
        np.mean([G.objective(x) for G in operators])
        for x in (fit(operators, 1e-4, 100), np.append(peer.coef_, peer.intercept_))
    )
    assert reached == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "loss", "accuracy"),
    [
        (Logistic, lambda z, y: cp.logistic(-cp.multiply(y, z)), 1e-6),
        (LeastSquares, lambda z, y: cp.square(z - y) / 2, 1e-6),
        (SVM, lambda z, y: cp.pos(1 - cp.multiply(y, z)), 1e-3),
    ],
    ids=["logistic", "least squares", "hinge"],
)
def test_the_worst_sites_loss_is_the_least_that_cvxpy_finds(model, loss, accuracy):
    # The sites differ in size, which must not count.
    parts = np.split(np.argsort(CELLS[:, 1]), [40, 200, 450])
    shards = [(CELLS[rows], 2.0 * MALIGNANT[rows] - 1) for rows in parts]
    sites = worst_site(federate(model, shards, l2=0.01))
    x = fit(sites, accuracy / 100, 50, Auto(fraction_train=1))
    w, b = cp.Variable(10), cp.Variable()
    worst = cp.maximum(*(cp.mean(loss(X @ w + b, y)) for X, y in shards))
    problem = cp.Problem(cp.Minimize(worst + 0.005 * cp.sum_squares(w)))
    least = problem.solve(solver="CLARABEL")
    w.value, b.value = x[:-2], x[-2]
    np.testing.assert_allclose([problem.objective.value, x[-1]], least, rtol=accuracy)


@pytest.mark.parametrize("t", [-50.0, 0.0, 50.0])
def test_the_worst_sites_resolvent_is_the_proximal_point(t):
    B, y, v = CELLS[:9, :2], CELLS[:9, 2], np.array([1.0, -2.0, t])
    G, x = worst_site([LeastSquares(B, y, bias=False, weight=0.3)] * 3)[0], cp.Variable(3)
    term = x[2] + 6 * cp.pos(cp.sum_squares(B @ x[:2] - y) / 18 - x[2])
    cp.Problem(cp.Minimize(0.5 * term + cp.sum_squares(x - v) / 2)).solve(solver="CLARABEL")
    np.testing.assert_allclose(G.resolvent(v, 0.5), x.value, atol=1e-3)


def test_the_new_operators_keep_the_contract():
    small = scale(X[:20, :3]), scale(Y[:20])
    for G in Huber(*small, delta=0.5), Quantile(*small), worst_site([LeastSquares(*small)])[0]:
        check_operator(G)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Huber(X, Y, delta=0), "delta"),
        (lambda: Quantile(X, Y, quantile=90), "between 0 and 1"),
        (lambda: worst_site([np.sin]), "no objective"),
        (lambda: worst_site([]), "one operator for each client"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("options", "level"),
    [
        # A quarter of the rows is 0, half is 1 and a quarter is 9, and each level is a site.
        (["quantile", "--set", "model.quantile=0.9"], 9.0),
        (["huber", "--set", "model.delta=2"], 4 / 3),
        (["worst-site:least-squares"], 4.5),
        (["worst-site:quantile", "--set", "model.quantile=0.9"], 8.1),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_the_command_line_fits_and_predicts_them(options, level, tmp_path):
    y = np.repeat([0.0, 1.0, 1.0, 9.0], 10)
    table = pd.DataFrame({"site": [f"s{v:.0f}" for v in y], "u": np.tile([-1.5, 1.5], 20), "y": y})
    table.to_csv(rows := tmp_path / "rows.csv", index=False)
    data = ["--target", "y", "--site-column", "site", "--engine", "local", "--tol", "1e-7"]
    assert fedroot("run", rows, *data, "--out", tmp_path / "run", "--problem", *options) == 0
    assert fedroot("predict", tmp_path / "run", rows, "--out", tmp_path / "p.csv") == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv")["prediction"], level, atol=1e-3)
