"""The linear models' resolvent on hard data, on each of its paths, and within its memory."""

import subprocess
import sys
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from cachetools import LRUCache
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import lsq_linear
from scipy.special import softmax

from fedroot.problems import SVM, LeastSquares, Logistic, Softmax, _cache
from fedroot.problems._proximal import systems
from fedroot.problems._rows import design
from tests.problems.cases import seeds

pytestmark = pytest.mark.filterwarnings("error")
large_steps = st.sampled_from([1e-3, 1.0, 1e4, 1e8])


def hard_rows(random, rows, features=8):
    """Features from 1e-3 to 1e6, one of them repeated and one constant. Often one class."""
    X = (random.normal(size=(rows, features)) + 1) * 10 ** random.uniform(-3, 6, features)
    X[:, 1], X[:, 2] = X[:, 0], X[0, 2]
    return X, random.integers(3, size=rows) * (random.random() < 0.7)


def exact_solution(matrix, right):
    table = np.column_stack([matrix, right])
    for k in range(len(table)):
        pivot = table[k] / table[k, k]
        table -= np.outer(table[:, k], pivot)
        table[k] = pivot
    return table[:, -1].astype(float)


@settings(max_examples=40)
@given(random=seeds, rows=st.sampled_from([1, 3, 25]), step=large_steps)
def test_least_squares_resolvent_equals_rational_arithmetic(random, rows, step):
    (X, y), v = hard_rows(random, rows), random.normal(size=9)
    exact = np.vectorize(lambda number: Fraction(float(number)), otypes=[object])
    A, rate = exact(np.column_stack([X, np.ones(rows)])), Fraction(step) / rows
    expected = exact_solution(exact(np.eye(9)) + rate * A.T @ A, exact(v) + rate * A.T @ exact(y))
    x = LeastSquares(X, y).resolvent(v, step)
    # Rounding the rows in their last digit moves the answer this much along collinear columns.
    sensitivity = step * max(np.abs(X[:, :3]).max(), 1) * 1e-14
    assert_allclose(x, expected, rtol=0, atol=(1e-11 + sensitivity) * np.abs(expected).max())
    assert_allclose(X @ x[:-1] + x[-1], X @ expected[:-1] + expected[-1], atol=1e-7, rtol=1e-9)


@pytest.mark.parametrize("classes", [2, 3])
@settings(max_examples=60)
@given(
    random=seeds,
    rows=st.sampled_from([1, 3, 60]),
    step=large_steps | st.just(1e12),
    far=st.sampled_from([0, 1, 1e3]),
)
def test_classifier_resolvent_is_exact_to_rounding(classes, random, rows, step, far):
    X, y = hard_rows(random, rows)
    y = np.minimum(y, classes - 1)
    G = Logistic(X, y) if classes == 2 else Softmax(X, y, classes=3)
    v, start = far * random.normal(size=G.dimension), 100 * random.normal(size=G.dimension)
    x = G.resolvent_from(v, step, start).reshape(-1, 9)
    v, A = v.reshape(-1, 9), np.column_stack([X, np.ones(rows)])
    scores = x @ A.T if classes == 3 else np.vstack([np.zeros(rows), x @ A.T])
    slopes = (softmax(scores, axis=0) - np.eye(classes)[:, y])[-len(x) :]
    residual = x - v + step * slopes @ A / rows
    # Each entry against the size of its own terms, so large features cannot hide small ones.
    sizes = (np.abs(x) + np.abs(v)).max(axis=0)
    blur = 1 + np.abs(slopes).max(axis=0) * (np.abs(A) @ sizes)
    assert np.all(np.abs(residual) <= 1e-12 * (sizes.max() + step * blur @ np.abs(A) / rows))


@settings(max_examples=40)
@given(random=seeds, rows=st.sampled_from([1, 3, 60]), step=st.sampled_from([1e-3, 1.0, 1e4]))
def test_svm_resolvent_on_hard_rows_meets_its_optimality_conditions(random, rows, step):
    (X, y), v = hard_rows(random, rows), random.normal(size=9)
    x = SVM(X, y > 0).resolvent(v, step)
    signed = np.where(y > 0, 1, -1)[:, None] * np.column_stack([X, np.ones(rows)])
    gaps = (signed @ x - 1) / (1 + np.abs(signed) @ (np.abs(x) + np.abs(v)))
    left, sizes = (x - v) * rows / step - signed[gaps < -1e-12].sum(axis=0), np.abs(signed).sum(0)
    sizes += (np.abs(x) + np.abs(v)) * rows / step
    left /= sizes
    if len(tight := signed[np.abs(gaps) <= 1e-12] / sizes):
        left = lsq_linear(tight.T, left, (0, 1), method="bvls", tol=1e-15).fun
    assert np.abs(left).max() < 1e-8


@pytest.mark.parametrize("seed", range(5))
def test_svm_weights_that_are_exactly_zero_do_not_stall_it(seed):
    random = np.random.default_rng(seed)
    X = sparse.csr_array(random.random((200, 60)) < 0.03, dtype=float)
    G, v = SVM(X, np.zeros(200)), np.append(np.zeros(60), -0.7)
    x = G.resolvent_from(v, 0.3, random.normal(size=61))
    assert_allclose(x, SVM(X.toarray(), np.zeros(200)).resolvent(v, 0.3), rtol=0, atol=1e-12)
    assert_allclose(G.resolvent(3 * v, 0.3), 3 * v, rtol=0, atol=1e-15)


def test_saturated_start_finds_the_one_dimensional_root():
    # x = 1e8 · 1e6 / (1 + exp(1e6 x)), whose logarithm is linear in 1e6 x.
    (x,) = Logistic([[1e6]], [1], bias=False).resolvent_from(np.zeros(1), 1e8, np.array([-1e3]))
    assert np.log(x) + np.logaddexp(0, 1e6 * x) == pytest.approx(np.log(1e14), rel=1e-14)


@pytest.mark.parametrize("density", [0.02, 0.3])
@pytest.mark.parametrize("entries", [50, 2**21])
@pytest.mark.parametrize("largest_factor", [0, 2500])
def test_sparse_and_matrix_free_paths_equal_the_dense_one(
    monkeypatch, density, entries, largest_factor
):
    random = np.random.default_rng(0)
    X, y = sparse.random_array((90, 70), density=density, rng=random), random.integers(3, size=90)
    v, batch = random.normal(size=3 * 71), np.array([5, 89, 5, 0])

    def results(G):
        return G.resolvent(v, 1e3), G.jacobian(v), G.batch(v, batch), G.lipschitz

    expected = results(Softmax(X.toarray(), y, classes=3, l2=1e-3))
    monkeypatch.setattr(design, "_MOST_ENTRIES", entries)
    monkeypatch.setattr(systems, "LARGEST_FACTOR", largest_factor)
    for found, wanted in zip(results(Softmax(X, y, classes=3, l2=1e-3)), expected, strict=True):
        assert_allclose(found, wanted, rtol=0, atol=1e-11)


def test_many_sparse_features_need_no_dense_matrix():
    random = np.random.default_rng(0)
    X = sparse.random_array((600, 100_000), density=5e-4, rng=random, format="csr")
    G, v = Logistic(X, random.integers(2, size=600), l2=1e-6), random.normal(size=100_001)
    tracemalloc.start()
    x = G.resolvent(v, 1e4)
    G.batch(x, np.arange(32))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6
    assert_allclose(x + 1e4 * G(x), v, rtol=0, atol=1e-11)
    largest = np.linalg.eigvalsh((X @ X.T).toarray() + 1)[-1]
    assert 1 <= G.lipschitz / (largest / 600 / 4 + 1e-6) <= 1.01


def test_least_squares_factorises_once_per_step(monkeypatch):
    calls, factorise, random = [], systems.factorise, np.random.default_rng(0)
    monkeypatch.setattr(systems, "factorise", lambda matrix: calls.append(1) or factorise(matrix))
    G = LeastSquares(random.normal(size=(50, 10)), random.normal(size=50))
    for v in random.normal(size=(20, 11)):
        G.resolvent(v, 30.0)
    assert len(calls) == 1


def test_caches_stay_within_their_budget_and_die_with_their_owner(monkeypatch):
    monkeypatch.setattr(_cache, "_entries", LRUCache(100_000, _cache.size_of))
    random = np.random.default_rng(0)
    operators = [Logistic(random.normal(size=(60, 30)), np.arange(60) % 2) for _ in range(20)]
    tracemalloc.start()
    for G in 2 * operators:
        x = G.resolvent(np.ones(31), 10.0)
        assert_allclose(x + 10 * G(x), 1, atol=1e-12)
        assert _cache._entries.currsize <= 100_000
    monkeypatch.undo()
    cache, used = _cache.Cache(), _cache._entries.currsize
    cache.put("large", np.zeros(10**6))
    before = tracemalloc.get_traced_memory()[0]
    del cache
    assert before - tracemalloc.get_traced_memory()[0] > 7e6 and _cache._entries.currsize <= used
    tracemalloc.stop()


def test_an_operator_is_freed_without_the_garbage_collector():
    G = Logistic(np.eye(3) + 1, [0, 1, 1])
    G.resolvent(np.ones(4), 1.0)
    used = _cache._entries.currsize
    del G
    assert _cache._entries.currsize < used


def test_small_dense_problems_import_nothing_heavy():
    code = (
        "import sys, numpy; from fedroot import _models;"
        "m = _models.build('logistic', features=1, classes=2, l1=1, l2=1, seed=0);"
        "G = m.operator(numpy.eye(1), [1], 1); G(m.x0); G.jacobian(m.x0); G.resolvent(m.x0, 1);"
        "print(*{'scipy', 'flwr', 'sklearn', 'torch'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
