"""What `Auto` picks, and that its defaults solve data sets of all kinds."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn import datasets
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import normalize, scale

from fedroot import solve
from fedroot._models import build
from fedroot.problems import SVM, Affine, Logistic, federate
from fedroot.server import traits_of
from fedroot.strategies import AcFedDR, Auto, FedNewton
from fedroot.strategies.auto import choose
from tests.games import game, shrink
from tests.strategies.awkward import Case, generated


class Spiral:
    monotone = False

    def __call__(self, x):
        return (x.reshape(-1, 2) @ [[-0.05, -1.0], [1.0, -0.05]]).ravel()


class Network:
    symmetric, rows = True, 4

    def __call__(self, x):
        return np.sin(x)

    def batch(self, x, indexes):
        return np.sin(x)


@pytest.mark.parametrize(
    ("operator", "dimension", "chosen", "why"),
    [
        (Affine(np.eye(2), 1.0), 2, "newton", "have Jacobians"),
        (SVM([[1.0], [-1.0]], [1, 0]), 2, "newton", "a barrier"),
        (SimpleNamespace(resolvent=lambda v, step: v / 2), 2, "acfeddr", "set-valued"),
        (lambda x: x - 3, 2, "newton", "differences"),
        (lambda x: x - 3, 201, "acfeddr", "no Jacobians"),
        (Network(), 2, "scaffold", "may not be convex"),
        (Spiral(), 202, "fedog", "not monotone"),
        (Logistic(np.eye(2, 2000), [0, 1]), 2001, "quasi-newton", "2,001 unknowns"),
    ],
)
def test_it_picks_by_what_the_operators_offer_and_says_why(operator, dimension, chosen, why):
    result = solve([operator] * 3, np.ones(dimension), Auto(), rounds=2, engine="local")
    assert result.strategy == chosen
    assert why in result.reason and "\n" not in result.reason


@pytest.mark.parametrize("shape", [(201,), (2, 101)])
def test_one_client_that_is_not_monotone_is_noticed(shape):
    operators = [lambda x, a=a: a * x - 1 for a in (-1, 2, 5.0)]
    result = solve(operators, np.zeros(shape), rounds=500, tol=1e-8, engine="local")
    assert (result.strategy, result.status) == ("fedog", "converged")
    np.testing.assert_allclose(result.x, 0.5, atol=1e-7)


@pytest.mark.parametrize(
    "operator",
    [
        lambda x: x[::-1] * [1, -1] + 1,
        lambda x: (x[::-1] * [1, -1] + 1e3).astype(np.float32).astype(float),
        lambda x: (x - 1) ** 3,
        lambda x: np.ones(2),
    ],
    ids=["rotation", "in single precision", "flat", "constant"],
)
def test_a_barely_monotone_callable_is_not_mistaken(operator):
    def wide(x):
        return np.concatenate([operator(pair) for pair in x.reshape(-1, 2)])

    assert solve([wide] * 2, np.ones(202), rounds=0, engine="local").strategy == "acfeddr"


def test_too_many_jacobians_rule_out_newton():
    traits = traits_of([Affine(np.eye(2))])
    assert choose(replace(traits, clients=100), 300)[0] is FedNewton
    assert choose(replace(traits, clients=10_000), 300)[0] is AcFedDR


def test_the_chosen_strategy_gets_the_options():
    options = {"resolvent": shrink, "fraction_train": 0.5, "sampling": "independent", "seed": 3}
    auto, newton = (
        solve(game(), np.ones(6), kind(**options), rounds=4, engine="local")
        for kind in (Auto, FedNewton)
    )
    assert auto.cohorts == newton.cohorts and len(auto.cohorts[0]) == 3
    np.testing.assert_array_equal(auto.x, newton.x)


def assert_solved(case):
    result = case.solve(rounds=100, tol=1e-8)
    assert result.status == "converged"
    assert case.residual(result.x) < 1.1e-8 * case.residual(case.x0)


@pytest.mark.parametrize("seed", range(40))
def test_generated_sets_reach_1e_8_in_100_rounds(seed):
    assert_solved(generated(seed))


@pytest.mark.parametrize("seed", [54, 98, 386])
def test_a_smooth_loss_whose_residual_wavers_is_left_to_newton(seed):
    assert_solved(generated(seed))


@pytest.mark.parametrize("seed", [198, 206, 342])
def test_separable_sets_on_huge_features_stay_solved(seed):
    case = generated(seed)
    result = case.solve(rounds=100, tol=None)
    assert case.residual(result.x) < 1e-8 * case.residual(case.x0)


@pytest.mark.parametrize("l1", [0.0, 1e-3])
@pytest.mark.parametrize("spread", [False, True], ids=["raw", "from 1e-3 to 1e6"])
@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "diabetes"])
def test_real_sets_reach_1e_8_in_100_rounds(name, spread, l1):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    if spread:
        X = scale(X, with_mean=False) * np.logspace(-3, 6, X.shape[1])
    assert_solved(Case(X, y, 0 if name == "diabetes" else int(y.max()) + 1, l1=l1))


def test_a_softmax_is_saved_as_scikit_learn_gives_it():
    X, y = datasets.load_iris(return_X_y=True)
    model = build("softmax", features=4, classes=3, l1=0.0, l2=1e-4, seed=0)
    peer = LogisticRegression(C=1e4 / len(y), solver="newton-cg", tol=1e-12).fit(X, y)
    expected = np.column_stack([peer.coef_, peer.intercept_])
    np.testing.assert_allclose(
        model.solution(Case(X, y, 3).solve(tol=1e-12).x), expected, atol=1e-6
    )


@pytest.mark.parametrize("by_label", [False, True], ids=["even", "by label"])
@pytest.mark.parametrize(("name", "clients"), [("a9a", 20), ("w7a", 30)])
def test_the_papers_sets_reach_1e_6_in_50_rounds(real_data, name, clients, by_label):
    X, y = datasets.load_svmlight_file(str(real_data / name))
    X, order = normalize(X), np.random.default_rng(0).permutation(len(y))
    if by_label:
        order = order[np.argsort(y[order], kind="stable")]
    operators = federate(Logistic, [(X[i], y[i]) for i in np.array_split(order, clients)])
    result = solve(operators, np.zeros(X.shape[1] + 1), rounds=50, tol=1e-6, engine="local")
    assert (result.strategy, result.status) == ("newton", "converged")
