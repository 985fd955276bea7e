"""FedAvg, FedProx and SCAFFOLD against their definitions, pooled answers and tuned steps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import Lasso
from sklearn.preprocessing import scale

from fedroot import InputError, OperatorError, solve
from fedroot.data import DataSpec
from fedroot.problems import SVM, LeastSquares, Logistic, federate
from fedroot.resolvents import L1
from fedroot.server._jobs.options import RunOptions
from fedroot.server._jobs.workload import Workload
from fedroot.strategies import FedAvg, FedProx, Scaffold
from tests.games import Linear, game, pooled_root, shrink

each_baseline = pytest.mark.parametrize("kind", [FedAvg, FedProx, Scaffold])


def run(operators, x0, strategy, rounds, **options):
    options = {"engine": "local", "score_every": rounds} | options
    return solve(operators, x0, strategy, rounds=rounds, **options)


def regressions(sizes, features=3):
    """Each client has a true model of its own, so weighing them wrongly moves the answer."""
    random = np.random.default_rng(0)
    shards = []
    for rows in sizes:
        X = random.normal(size=(rows, features))
        shards.append((X, X @ random.normal(size=features) + 0.1 * random.normal(size=rows)))
    pooled = np.vstack([X for X, _ in shards]), np.concatenate([y for _, y in shards])
    return shards, federate(LeastSquares, shards, bias=False), pooled


def definition(kind, gradients, x, cohorts, lr, mu, resolvent):
    """The papers' listings, for equal clients. `gradients(i, k)` lists client i's steps."""
    n = 1 + max(map(max, cohorts))
    c_i, t = np.zeros((n, len(x))), 0
    for k, cohort in enumerate(cohorts, 1):
        c, ends = c_i.mean(axis=0), []
        for i in cohort:
            y, seen = x, []
            for g in gradients(i, k):
                seen.append(g(y))
                correction = c - c_i[i] + t if kind is Scaffold else mu * (y - x)
                y = y - lr * (seen[-1] + correction)
            c_i[i] = np.mean(seen, axis=0)
            ends.append(y)
        h = lr * sum((1 - lr * mu) ** j for j in range(len(seen)))
        v = np.mean(ends, axis=0) + h * t
        x = resolvent(v, h)
        if kind is Scaffold:
            t = (v - x) / h
    return x


@each_baseline
@pytest.mark.parametrize("fraction", [0.1, 0.5])
def test_on_a_game_with_l1_it_equals_its_definition(kind, fraction):
    operators, x0, prox = game(), np.ones(6), {"mu": 0.7} if kind is FedProx else {}
    strategy = kind(lr=0.03, epochs=3, resolvent=shrink, fraction_train=fraction, **prox)
    result = run(operators, x0, strategy, 30)
    steps = lambda i, k: [operators[i]] * 3  # noqa: E731
    expected = definition(kind, steps, x0, result.cohorts, 0.03, prox.get("mu", 0), shrink)
    assert np.count_nonzero(expected) > 1
    assert_allclose(result.x, expected, atol=1e-12)


@each_baseline
def test_with_minibatches_it_equals_its_definition(kind):
    shards, operators, _ = regressions([12] * 4)
    prox = {"mu": 0.7} if kind is FedProx else {}

    def steps(i, k):
        X, y = shards[i]
        random = np.random.default_rng([7, k, i])
        parts = np.vstack([random.permutation(12).reshape(3, 4) for _ in range(5)])
        return [lambda w, B=B: X[B].T @ (X[B] @ w - y[B]) / len(y[B]) for B in parts]

    strategy = kind(lr=0.02, batch_size=5, resolvent=shrink, fraction_train=0.5, seed=7, **prox)
    result = run(operators, np.ones(3), strategy, 12)
    expected = definition(kind, steps, np.ones(3), result.cohorts, 0.02, prox.get("mu", 0), shrink)
    assert_allclose(result.x, expected, atol=1e-12)


def test_with_one_batch_each_fedavg_is_the_average_by_rows():
    shards, operators, _ = regressions([3, 10, 30])
    ends = []
    for X, y in shards:
        w = np.ones(3)
        for _ in range(5):
            w = w - 0.1 * X.T @ (X @ w - y) / len(y)
        ends.append(w)
    result = run(operators, np.ones(3), FedAvg(lr=0.1, fraction_train=1), 1)
    assert_allclose(result.x, np.average(ends, axis=0, weights=[3, 10, 30]), atol=1e-14)


@pytest.mark.parametrize("kind", [FedAvg, FedProx])
@pytest.mark.parametrize(
    "options",
    [
        {"fraction_train": 1},
        {"fraction_train": 0.25},
        {"fraction_train": 0.5, "probabilities": [4, 3, 2, 1]},
    ],
)
def test_unequal_clients_move_x_along_the_pooled_gradient(kind, options):
    """With a tiny step, a wrong weighting by size, steps or chance shows in the direction."""
    shards, _, _ = regressions([1] * 4)
    copies = [8, 16, 40, 120]  # Of one row, so that minibatches add no noise.
    shards = [(X.repeat(m, 0), y.repeat(m)) for (X, y), m in zip(shards, copies, strict=True)]
    operators = federate(LeastSquares, shards, bias=False)
    strategy = kind(lr=1e-7, epochs=1, batch_size=8, **options)
    x = run(operators, np.zeros(3), strategy, 600 if "probabilities" in options else 8).x
    descent = sum(X.T @ y for X, y in shards)
    tolerance = 0.08 if "probabilities" in options else 1e-4
    assert_allclose(x / np.linalg.norm(x), descent / np.linalg.norm(descent), atol=tolerance)


@pytest.mark.parametrize("probabilities", [None, [3, 2, 2, 1, 1]])
def test_scaffold_finds_the_pooled_lasso_with_exact_zeros(probabilities):
    _, operators, (X, y) = regressions([1, 5, 12, 30, 100], features=6)
    expected = Lasso(0.3, fit_intercept=False, tol=1e-14).fit(X, y).coef_
    strategy = Scaffold(
        batch_size=100, resolvent=L1(0.3), fraction_train=0.4, probabilities=probabilities
    )
    result = run(operators, np.zeros(6), strategy, 2000, tol=1e-11, score_every=20)
    assert_allclose(result.x, expected, atol=1e-9)
    assert 0 < np.count_nonzero(result.x) == np.count_nonzero(expected) < 6


def test_scaffold_solves_a_game_on_which_fedavg_stalls():
    errors = [
        np.abs(run(game(), np.ones(6), strategy, 300).x - pooled_root(game())).max()
        for strategy in (kind(lr=0.03, resolvent=shrink) for kind in (Scaffold, FedAvg))
    ]
    assert errors[0] < 1e-8 and errors[1] > 1e-2


@each_baseline
def test_the_default_step_is_stable_on_an_outlying_row_and_on_wide_rows(kind):
    random = np.random.default_rng(0)
    outlying, wide = random.normal(size=(800, 3)), random.normal(size=(400, 2000))
    outlying[5] *= 300
    for X in outlying, wide:
        shards = [(part, part.sum(axis=1)) for part in np.split(X, 2)]
        operators = federate(LeastSquares, shards, bias=False)
        result = run(operators, np.zeros(X.shape[1]), kind(fraction_train=1), 12)
        assert result.history[-1]["residual"] < 0.1


@each_baseline
def test_the_default_step_does_not_blow_up_on_a_bilinear_game(kind):
    rotation = Linear(np.array([[0.0, 1e3], [-1e3, 0.0]]), np.zeros(2))
    assert np.linalg.norm(run([rotation], [1.0, 0.0], kind(), 500).x) < 10


def settled(result):
    return np.exp(np.mean(np.log([row["residual"] for row in result.history[-10:]])))


@each_baseline
def test_the_default_is_near_the_best_constant_step_on_breast_cancer(kind):
    X, y = load_breast_cancer(return_X_y=True)
    parts = np.array_split(np.random.default_rng(0).permutation(len(y)), 10)
    operators = federate(Logistic, [(scale(X)[part], y[part]) for part in parts], l2=1 / len(y))
    default, *tuned = (
        settled(run(operators, np.zeros(31), kind(lr=lr), 50, score_every=1))
        for lr in (None, 0.1, 0.3, 1.0, 3.0)
    )
    assert default < 4 * min(tuned)


def test_untuned_fedavg_on_a9a_is_as_good_as_a_tuned_constant_step(real_data):
    data = DataSpec("a9a", clients=20, scale="unit-rows")
    workload = Workload(RunOptions(data, strategy="fedavg", l2=0))
    default, tuned = (
        settled(run(workload.operators, workload.model.x0, FedAvg(lr=lr), 50, score_every=1))
        for lr in (None, 0.25)
    )
    assert default < min(tuned, 1.2e-2)


@each_baseline
def test_a_step_that_blows_up_is_named(kind):
    _, operators, _ = regressions([40, 40])
    result = run(operators, np.ones(3), kind(lr=50.0), 100)
    assert result.status == "diverged" and "Lower lr (now 50)" in result.message


def test_a_lost_reply_is_left_out_of_the_average():
    operators = [lambda x: x - 1] * 6
    lossy = run(operators, [0.0], FedAvg(lr=0.1, fraction_train=1), 1, dropout=0.3)
    assert 0 < lossy.history[1]["replies"] < 6
    assert_allclose(lossy.x, 1 - 0.9**5)


def test_a_broken_minibatch_is_named():
    _, operators, _ = regressions([8, 8])
    operators[1].batch = lambda x, indexes: x[:1]
    with pytest.raises(OperatorError, match=r"round 1, client 1 .* minibatch returned shape"):
        run(operators, np.ones(3), FedAvg(lr=0.1, fraction_train=1), 2)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: FedAvg(lr=0), "lr must"),
        (lambda: FedAvg(epochs=1.5), "epochs must"),
        (lambda: Scaffold(batch_size=0), "batch_size must"),
        (lambda: FedProx(mu=-1), "mu must"),
        (lambda: FedProx(lr=1, mu=3), "Lower lr or mu"),
        (lambda: run([SVM([[1.0]], [1])], np.zeros(2), FedAvg(), 1), "set-valued"),
    ],
)
def test_bad_parameters_name_their_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
