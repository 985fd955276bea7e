"""The contract that every built-in operator keeps."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear

from fedroot import problems
from tests.problems.cases import OPERATORS, differences, point, seeds, steps

pytestmark = pytest.mark.filterwarnings("error")
few = settings(max_examples=25)


def having(attribute):
    random = np.random.default_rng(0)
    names = [name for name, make in OPERATORS.items() if getattr(make(random), attribute, None)]
    return pytest.mark.parametrize("name", names)


def test_every_operator_is_under_contract():
    classes = {name for name in problems.__all__ if isinstance(getattr(problems, name), type)}
    assert classes <= set(OPERATORS)


@having("jacobian")
@few
@given(random=seeds)
def test_jacobian_matches_differences(name, random):
    G = OPERATORS[name](random)
    x = random.normal(size=G.dimension)
    jacobian = G.jacobian(x)
    assert_allclose(jacobian, differences(G, x), atol=1e-7)
    if G.symmetric:
        assert_allclose(jacobian, jacobian.T, atol=1e-14)


@having("objective")
@few
@given(random=seeds)
def test_operator_is_the_gradient_of_its_objective(name, random):
    G = OPERATORS[name](random)
    x = point(G, random)
    assert_allclose(G(x), differences(G.objective, x), atol=1e-6)


@having("jacobian")
@few
@given(random=seeds, step=steps)
def test_resolvent_solves_its_equation(name, random, step):
    G = OPERATORS[name](random)
    x = point(G, random)
    v = x + step * G(x)
    answer = G.resolvent(v, step)
    scale = 1 + np.abs(v).max() + step * np.abs(G.jacobian(x)).max()
    assert_allclose(answer + step * G(answer), v, rtol=0, atol=1e-14 * scale * (10 + step))
    assert_allclose(answer, x, rtol=0, atol=1e-12 * scale)


@settings(max_examples=60)
@given(random=seeds, step=steps)
def test_svm_resolvent_solves_its_inclusion(random, step):
    rows, features = random.choice([1, 6, 40]), random.choice([2, 15])
    X, y = random.integers(-1, 2, (rows, features)), random.choice([-1, 1], rows)
    v = random.normal(size=features + 1)
    x = problems.SVM(X, y, l2=0.01, weight=2.0).resolvent(v, step)
    signed = y[:, None] * np.column_stack([X, np.ones(rows)])
    margins = signed @ x
    # What is left for the rows on the margin to supply, each with a multiplier from 0 to 1.
    left = ((x - v) / (2 * step) + 0.01 * np.append(x[:-1], 0)) * rows
    left -= signed[margins < 1 - 1e-11].sum(axis=0)
    if len(tight := signed[np.abs(margins - 1) <= 1e-11]):
        left = lsq_linear(tight.T, left, (0, 1), method="bvls", tol=1e-14).fun
    assert np.abs(left).max() < 1e-10


@settings(max_examples=40)
@given(random=seeds, step=steps)
def test_robust_resolvent_holds_the_mixture_at_zero(random, step):
    G = OPERATORS["RobustLogistic"](random)
    v = point(G, random)
    v[-1] = -1e3 * (1 + step)
    x = G.resolvent(v, step)
    excess = x + step * G(x) - v
    assert x[-1] == 0 and excess[-1] > 0
    assert np.abs(excess[:-1]).max() < 1e-10 * (1 + step)


@having("resolvent_from")
@few
@given(random=seeds, step=steps)
def test_resolvent_does_not_depend_on_its_start(name, random, step):
    G = OPERATORS[name](random)
    v = point(G, random)
    expected = G.resolvent(v, step)
    for distance in 1e-6, 1e-2, 100:
        answer = G.resolvent_from(v, step, expected + distance * point(G, random))
        assert_allclose(answer, expected, rtol=0, atol=1e-10 * (1 + np.abs(expected).max()))


@pytest.mark.parametrize("name", OPERATORS)
@few
@given(random=seeds, step=steps)
def test_caches_change_no_bit(name, random, step):
    G, kept, restored = OPERATORS[name](random), {}, {}
    blank = pickle.dumps(G)
    v = x = point(G, random)
    for size in 1, 1e-3, 1e-6, 1:
        v, fresh = v + size * point(G, random), pickle.loads(blank)
        assert_array_equal(G.resolvent(v, step), fresh.resolvent(v, step))
        if hasattr(G, "_resolvent_with"):
            restored = {key: value.copy(order="C") for key, value in restored.items()}
            expected = pickle.loads(blank)._resolvent_with(v, step, x, restored)
            x = G._resolvent_with(v, step, x, kept)
            assert_array_equal(x, expected)
            assert_allclose(x, G.resolvent(v, step), rtol=0, atol=1e-10 * (1 + np.abs(x).max()))


@having("batch")
@few
@given(random=seeds)
def test_batches_are_unbiased(name, random):
    G = OPERATORS[name](random)
    x = point(G, random)
    batches = np.array_split(random.permutation(G.rows), min(G.rows, 3))
    assert_allclose(sum(len(b) * G.batch(x, b) for b in batches) / G.rows, G(x), atol=1e-12)


@having("lipschitz")
@few
@given(random=seeds)
def test_lipschitz_constant_is_a_close_bound(name, random):
    G = OPERATORS[name](random)
    steepest = np.linalg.norm(G.jacobian(np.zeros(G.dimension)), 2)
    ridge = getattr(G, "l2", 0) * getattr(G, "weight", 1)  # The bound counts it for the bias too.
    assert steepest - 1e-12 <= G.lipschitz <= 2 * steepest + ridge + 1e-12
    assert np.linalg.norm(G.jacobian(point(G, random)), 2) <= G.lipschitz + 1e-12


@having("jacobian")
@few
@given(random=seeds)
def test_monotone_flag_is_true_to_the_jacobian(name, random):
    G = OPERATORS[name](random)
    jacobian = G.jacobian(point(G, random))
    assert G.monotone == (np.linalg.eigvalsh(jacobian + jacobian.T)[0] > -1e-12)


@pytest.mark.parametrize("name", OPERATORS)
@few
@given(random=seeds)
def test_arguments_and_results_are_not_shared(name, random):
    G = OPERATORS[name](random)
    x = point(G, random)
    x.flags.writeable = False
    for method in G, lambda v: G.resolvent(v, 2.0), getattr(G, "jacobian", G):
        first = method(x)
        expected = first.copy()
        first[...] = np.nan
        assert_allclose(method(x), expected, atol=1e-11)


@pytest.mark.parametrize("name", OPERATORS)
def test_caches_are_not_pickled(name):
    random = np.random.default_rng(1)
    G = OPERATORS[name](random)
    size = len(pickle.dumps(G))
    G.resolvent(point(G, random), 1.0)
    assert len(pickle.dumps(G)) <= size + 100


def test_game_operator_descends_and_ascends_its_payoff():
    random = np.random.default_rng(0)
    H, P, Q = random.normal(size=(3, 2, 2))
    b, c, u, v = random.normal(size=(4, 2))
    G, x = problems.QuadraticGame(H, P=P, Q=Q, b=b, c=c), np.concatenate([u, v])
    assert G.payoff(x) == pytest.approx(u @ P @ u / 2 + b @ u + u @ H @ v - v @ Q @ v / 2 - c @ v)
    assert_allclose(G(x), differences(G.payoff, x) * [1, 1, -1, -1], atol=1e-8)
