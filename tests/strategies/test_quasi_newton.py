"""FedQuasiNewton against scikit-learn and FedNewton, and its passes over the clients."""

import numpy as np
import pytest
from scipy.sparse import random_array
from sklearn.linear_model import Lasso, LogisticRegression

from fedroot import InputError, solve
from fedroot._wire import count_bytes, decode, encode, unwrap, wrap
from fedroot.data import DataSpec, load
from fedroot.problems import LeastSquares, LinearModel, Logistic, Softmax, federate
from fedroot.resolvents import L1, Ball, Box, GroupLasso, NonNegative, Simplex
from fedroot.strategies import FedNewton, FedQuasiNewton
from fedroot.testing import check_strategy
from tests.games import game
from tests.problems.cases import Counts


def run(operators, strategy=None, x0=None, **options):
    x0 = np.zeros(operators[0].dimension) if x0 is None else x0
    options = {"rounds": 600, "tol": 1e-10, "engine": "local"} | options
    return solve(operators, x0, strategy or FedQuasiNewton(fraction_train=1), **options)


def wide(classes=2, clients=7):
    """Sparse rows, sorted by label, and their split."""
    random = np.random.default_rng(0)
    X = random_array((280, 1500), density=0.01, format="csr", rng=random)
    y = np.sort(random.integers(classes, size=280))
    return X, y, [(X[rows], y[rows]) for rows in np.array_split(np.arange(280), clients)]


@pytest.mark.parametrize("classes", [2, 3])
def test_a_wide_model_equals_scikit_learns(classes):
    X, y, shards = wide(classes)
    kind, options = (Logistic, {}) if classes == 2 else (Softmax, {"classes": classes})
    result = run(federate(kind, shards, l2=1 / len(y), **options), rounds=50)
    pooled = LogisticRegression(tol=1e-12, solver="newton-cg").fit(X, y)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x.reshape(-1, 1501)[:, :-1], pooled.coef_, atol=1e-6)
    assert result.history[-1]["bytes_up"] < 1.5 * result.history[-1]["bytes_down"]  # Not 3 times.


def test_l1_gives_the_zeros_of_the_lasso():
    X, y, shards = wide()
    T = L1(np.append(np.full(1500, 3e-3), 0))
    result = run(federate(LeastSquares, shards), FedQuasiNewton(resolvent=T, fraction_train=1))
    pooled = Lasso(3e-3, tol=1e-14, max_iter=10**5).fit(X.toarray(), y)
    np.testing.assert_allclose(result.x[:-1], pooled.coef_, atol=1e-7)
    np.testing.assert_array_equal(result.x[:-1] == 0, pooled.coef_ == 0)
    assert 0 < np.count_nonzero(pooled.coef_) < 280


def small(kind=Logistic, **options):
    random = np.random.default_rng(1)
    X = random.normal(size=(5, 30, 6)) * [0.1, 1, 10, 1, 1, 1] + 1
    return federate(kind, [(A, A[:, 1] + random.normal(size=30) > 1) for A in X], **options)


@pytest.mark.parametrize(
    "T",
    [
        L1(0.02),
        Box(0.05, 0.3),
        NonNegative(),
        Ball(0.5),
        Simplex(),
        GroupLasso(0.05, [[0, 1], [3, 4]]),
        lambda v, step: v / (1 + step),
    ],
)
def test_any_resolvent_gives_newtons_root(T):
    result = run(small(), FedQuasiNewton(resolvent=T, fraction_train=1), rounds=100)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, run(small(), FedNewton(resolvent=T)).x, atol=1e-6)


def test_the_steps_depend_on_neither_the_split_nor_the_cohorts_nor_faults():
    def objectives(clients, dropout=0.0, **options):
        operators = federate(Logistic, wide(clients=clients)[2], l2=0.01)
        history = run(operators, FedQuasiNewton(**options), dropout=dropout, tol=1e-5).history
        return list(dict.fromkeys(row["objective"] for row in history))

    alone = objectives(1)
    assert len(alone) > 5
    np.testing.assert_allclose(objectives(7, fraction_train=0.4, min_replies=3), alone)
    np.testing.assert_allclose(objectives(7, 0.3, sampling="independent"), alone)


def test_a_pass_asks_each_client_once():
    strategy = FedQuasiNewton(fraction_train=0.4, sampling="independent")
    cohorts = [list(cohort) for cohort in run(small(), strategy, rounds=9).cohorts]
    for first in (0, 3, 6):
        assert sorted(np.concatenate(cohorts[first : first + 3])) == [0, 1, 2, 3, 4]


def test_a_step_that_overflows_is_taken_back():
    operators = [LinearModel([[0.0], [1.0]], [y, 3 * y], loss=Counts()) for y in (1e4, 3e4)]
    np.testing.assert_allclose(run(operators).x, np.log([3, 2e4]))


class Huber:
    """Flat curvature everywhere but near its centre, and no linear model."""

    symmetric = True

    def __init__(self, centre):
        self.centre = np.array(centre)

    def __call__(self, x):
        return np.clip(x - self.centre, -1, 1)

    def objective(self, x):
        return np.sum(self(x) * (x - self.centre - self(x) / 2))


def test_a_plain_objective_without_curvature_at_the_start():
    result = run([Huber([c, -2 * c]) for c in (0.0, 500.0, 900.0)], x0=np.full(2, -1e4))
    np.testing.assert_allclose(result.x, [500, -1000])


def test_a_run_stays_at_the_root():
    residuals = [row["residual"] for row in run(small(), rounds=150, tol=None).history]
    assert max(residuals[50:]) < 1e-13


def test_a_game_is_refused():
    with pytest.raises(InputError, match="must be a gradient"):
        solve(game(), np.ones(6), FedQuasiNewton(), engine="local")


def test_it_survives_checkpoints_masks_and_faults():
    check_strategy(FedQuasiNewton(fraction_train=0.5))
    check_strategy(FedQuasiNewton(fraction_train=0.5, memory=2))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("share", [0, 0.1, 1])
def test_a_sparse_vector_travels_short_and_arrives_the_same(dtype, share):
    vector = (np.random.default_rng(0).random(8003) < share).astype(dtype)
    vector[5] = -0.0
    content = encode({"g": vector, "k": 1})
    size = sum(record.count_bytes() for record in content.values())
    assert count_bytes({"g": vector, "k": 1}) == size < (share + 0.1) * vector.nbytes
    assert len(decode(wrap(content))["parcel"]) < size + 200
    assert decode(unwrap(wrap(content)))["g"].tobytes() == vector.tobytes()


def test_a_sparse_vector_that_does_not_fit_its_places_is_unreadable():
    with pytest.raises(ValueError, match="does not fit"):
        decode(encode({"g": np.ones(3), "@g": np.packbits([1, 0, 1])}))


@pytest.mark.slow
def test_four_classes_of_news_by_label(real_data):
    shards = load(DataSpec(str(real_data / "news.bz2"), clients=20, partition="label")).shards
    operators = federate(Softmax, [(s.X, s.y) for s in shards], classes=4, l2=1 / 7600)
    result = run(operators, FedQuasiNewton(), rounds=175, tol=1e-6, score_every=5)
    assert result.status == "converged"
