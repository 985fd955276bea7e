"""FedNewton against its definition, independent solvers, and operators that mislead it."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import linprog, root
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine
from sklearn.linear_model import ElasticNet
from sklearn.preprocessing import scale

from fedroot import InputError, solve
from fedroot.problems import Affine, QuadraticGame, RobustLogistic
from fedroot.resolvents import L1, Box, Product, Simplex
from fedroot.strategies import FedNewton
from tests.games import Linear, game, pooled_root, shrink
from tests.strategies.awkward import Case


class Smooth:
    """A user's operator: a function and its Jacobian, and nothing else."""

    def __init__(self, function, jacobian):
        self.function, self.jacobian = function, jacobian

    def __call__(self, x):
        return self.function(x)


def run(operators, x0, rounds=150, tol=None, callback=None, **options):
    settings = {"rounds": rounds, "tol": tol, "callback": callback, "engine": "local"}
    return solve(operators, x0, FedNewton(**options), **settings)


def curved_game():
    def curved(G):
        return Smooth(
            lambda x: G(x) + 0.02 * np.sinh(x), lambda x: G.A + np.diag(0.02 * np.cosh(x))
        )

    return [curved(G) for G in game()]


@pytest.mark.parametrize("fraction", [1 / 6, 0.5])
def test_it_equals_a_dense_transcription_while_the_models_are_good(fraction):
    operators, seen = curved_game(), []
    options = {"resolvent": shrink, "fraction_train": fraction}
    result = run(operators, np.zeros(6), 18, callback=lambda row, x: seen.append(x), **options)

    def model(G, x, H):
        return Linear(H, H @ x - G(x))

    points = [np.zeros(6)] * 6
    models = [model(G, points[0], G.jacobian(points[0])) for G in operators]
    x, renewed = pooled_root(models), 0
    for cohort, observed in zip(result.cohorts, seen[1:], strict=True):
        for i in cohort:
            G, H = operators[i], models[i].A
            error = np.abs(G(x) - models[i](x))
            change = np.abs(H @ (x - points[i])) + error
            if np.linalg.norm(error) > 1e-3 * np.linalg.norm(change):
                H, renewed = G.jacobian(x), renewed + 1
            models[i], points[i] = model(G, x, H), x
        x = pooled_root(models)
        np.testing.assert_allclose(observed, x, rtol=0, atol=1e-11)
    assert renewed >= 4 and np.abs(seen[1] - seen[-1]).max() > 1e-5


def test_an_elastic_net_has_the_weights_and_zeros_of_scikit_learn():
    X, y = load_diabetes(return_X_y=True)
    x = Case(X, y, 0, l1=0.5, lone_rows=True).solve(rounds=2, tol=None, kind=FedNewton).x
    pooled = ElasticNet(alpha=0.5001, l1_ratio=0.5 / 0.5001, tol=1e-14).fit(X, y)
    np.testing.assert_allclose(x, [*pooled.coef_, pooled.intercept_], rtol=1e-9, atol=0)
    assert 3 <= np.count_nonzero(x == 0) < 10


def test_l1_gives_exact_zeros_on_features_of_any_size():
    X, y = load_breast_cancer(return_X_y=True)
    case = Case(scale(X) * np.logspace(-3, 6, 30), y, 2, l1=1e-2)
    x = case.solve(tol=None).x
    assert case.residual(x) < 1e-13 * case.residual(case.x0)
    assert not x[:6].any() and x[-10:].all()


@pytest.mark.parametrize(("rows", "columns", "size"), [(2, 2, 1), (7, 12, 1e3), (25, 20, 1e-3)])
def test_a_matrix_game_has_the_value_of_its_linear_program(rows, columns, size):
    payoffs = np.random.default_rng(rows).normal(size=(10, rows, columns))
    players = Product((slice(rows), Simplex()), (slice(rows, None), Simplex()))
    operators = [QuadraticGame(size * A) for A in payoffs]
    u, v = np.split(run(operators, np.zeros(rows + columns), 3, resolvent=players).x, [rows])
    A = payoffs.mean(axis=0)
    value = linprog(
        [0] * rows + [1],
        np.column_stack([A.T, -np.ones(columns)]),
        np.zeros(columns),
        [[1] * rows + [0]],
        [1],
        [(0, None)] * rows + [(None, None)],
    ).fun
    np.testing.assert_allclose([(u @ A).max(), (A @ v).min()], value, atol=1e-10)
    assert min(u.min(), v.min()) >= 0


def test_a_bilinear_game_in_a_box_has_no_duality_gap():
    random = np.random.default_rng(0)
    H, b, c = (random.normal(size=(10, *shape)) for shape in ((9, 6), (9,), (6,)))
    operators = [QuadraticGame(H[i], b=b[i], c=c[i]) for i in range(10)]
    x = run(operators, np.full(15, 5.0), 3, resolvent=Box(-1, 1)).x
    (u, v), H, b, c = np.split(x, [9]), H.mean(axis=0), b.mean(axis=0), c.mean(axis=0)
    gap = b @ u + np.abs(u @ H - c).sum() + c @ v + np.abs(H @ v + b).sum()
    assert abs(gap) < 1e-12 and np.abs(x).max() == 1


def test_in_a_robust_logistic_game_the_adversary_picks_the_worst_versions():
    X, y = load_breast_cancer(return_X_y=True)
    versions = X[:, :8] * (1 + 0.1 * np.random.default_rng(0).normal(size=(3, len(X), 8)))
    operators = [
        RobustLogistic(versions[:, rows], y[rows], l2=1e-4, weight=10 * len(rows) / len(y))
        for rows in np.array_split(np.argsort(y), 10)
    ]
    T = Product((slice(8), L1(1e-3)), (slice(9, None), Simplex()))
    result = run(operators, np.zeros(12), 100, 1e-11, resolvent=T)
    assert result.status == "converged"
    w, bias, p = np.split(result.x, [8, 9])
    losses = np.logaddexp(0, (1 - 2 * y) * (versions @ w + bias)).mean(axis=1)
    assert p @ losses == pytest.approx(losses.max(), abs=1e-8)


@pytest.mark.parametrize("twist", [0.0, 0.05])
@pytest.mark.parametrize("offset", [5.0, 100.0])
@pytest.mark.parametrize(
    ("function", "slope"),
    [(np.arctan, lambda z: 1 / (1 + z**2)), (lambda z: z**3, lambda z: 3 * z**2)],
    ids=["flat", "steep"],
)
def test_the_safeguard_finds_a_root_that_is_far_from_start_and_origin(
    function, slope, offset, twist
):
    random = np.random.default_rng(0)
    K = twist * np.kron(np.eye(2), [[0, 1], [-1, 0]])

    def client(center, Q):
        return Smooth(
            lambda x: Q.T @ function(Q @ (x - center)) + K @ (x - center),
            lambda x: Q.T * slope(Q @ (x - center)) @ Q + K,
        )

    operators = [
        client(offset + random.normal(size=4), np.linalg.qr(random.normal(size=(4, 4)))[0])
        for _ in range(10)
    ]
    expected = root(lambda x: sum(G(x) for G in operators), np.full(4, offset), tol=1e-13).x
    np.testing.assert_allclose(run(operators, np.full(4, -3.0)).x, expected, rtol=1e-10)


@pytest.mark.parametrize("start", [1.0, -1e6, 1e12])
def test_a_far_start_gives_the_same_answer(start):
    X, y = load_breast_cancer(return_X_y=True)
    near, far = (Case(X, y, 2, start=s).solve(rounds=60, tol=None).x for s in (0.0, start))
    np.testing.assert_allclose(far, near, rtol=1e-8)


def test_the_sums_keep_nothing_of_huge_early_terms():
    # The first models have entries near 1e13, whose rounding errors would move the root by 1e-3.
    centers = 30 + np.random.default_rng(0).normal(size=(10, 1))
    operators = [
        Smooth(lambda x, c=c: np.sinh(x - c), lambda x, c=c: np.diag(np.cosh(x - c)))
        for c in centers
    ]
    expected = np.log(np.exp(centers).sum() / np.exp(-centers).sum()) / 2
    assert run(operators, [0.0], 250).x[0] == pytest.approx(expected, abs=1e-13)


def test_a_warm_start_is_kept():
    case = Case(*load_wine(return_X_y=True), 3)
    x = case.solve(tol=1e-13).x
    np.testing.assert_allclose(run(case.operators(), x, 1).x, x, atol=1e-6)


def test_an_operator_need_not_be_defined_at_the_origin():
    operators = [
        Smooth(lambda x, a=a: np.log(x / a), lambda x: np.diag(1 / x)) for a in (1.0, 2.0, 4.0)
    ]
    assert run(operators, [3.0], 30).x[0] == pytest.approx(2.0, abs=1e-12)


def test_directions_that_the_problem_leaves_open_do_not_drift():
    X, y = load_wine(return_X_y=True)
    # A common shift of a softmax's biases changes nothing.
    early, late = (Case(scale(X), y, 3).solve(rounds=r, tol=None).x for r in (70, 250))
    np.testing.assert_allclose(late, early, atol=1e-5)


def test_separable_data_without_a_penalty_comes_to_rest():
    history = Case(*load_wine(return_X_y=True), 3, l2=0.0).solve(rounds=260, tol=None).history
    assert max(row["residual"] for row in history[130:]) < 1e-13


def test_a_symmetric_jacobian_travels_as_a_triangle_and_only_if_it_changed():
    A = np.random.default_rng(0).normal(size=(60, 60))
    history = run([Affine(A @ A.T, 1.0)] * 5, np.zeros(60), 10).history
    assert 5 * 1830 * 8 < history[0]["bytes_up"] < 5 * 2000 * 8
    assert history[-1]["bytes_up"] - history[0]["bytes_up"] < 10 * 100 * 8
    assert history[-1]["bytes_down"] - history[0]["bytes_down"] < 10 * 100 * 8


def test_single_precision_operators_reach_single_precision():
    operators = curved_game()
    expected = run(operators, np.zeros(6), 40).x
    for G in operators:
        G.dtype = np.float32
    np.testing.assert_allclose(run(operators, np.ones(6), 60).x, expected, atol=1e-5)


def test_x_may_have_any_shape():
    target = np.arange(6.0).reshape(2, 3)
    operators = [Smooth(lambda x: x - target, lambda x: np.eye(6))] * 3
    x = run(operators, np.ones((2, 3)), 2, resolvent=Box(1, 4)).x
    np.testing.assert_allclose(x, target.clip(1, 4), atol=1e-13)


def test_a_problem_without_a_root_is_reported():
    result = run([Affine(np.zeros((2, 2)), 1.0)] * 5, np.zeros(2), 200)
    assert result.status == "diverged" and "has a solution" in result.message


@pytest.mark.parametrize(
    ("operator", "dimension", "message"),
    [
        (SimpleNamespace(resolvent=lambda v, step: v), 2, "set-valued"),
        (Smooth(np.sin, np.diag), 20_000, "at most 10,000"),
    ],
)
def test_it_says_up_front_what_it_lacks(operator, dimension, message):
    with pytest.raises(InputError, match=message):
        run([operator], np.zeros(dimension))
