"""The numerical resolvent, and the wrappers that rely on it."""

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

from fedroot import InputError, OperatorError
from fedroot.clients import CheckedOperator
from fedroot.problems import (
    Logistic,
    Quantile,
    from_fixed_point,
    from_saddle,
    from_variational_inequality,
)
from fedroot.problems._numerical import resolve
from tests.problems.cases import OPERATORS, point, seeds, steps

TERMS = {
    "nothing": np.zeros_like,
    "cubic": lambda x: x**3,
    "saturating": lambda x: np.tanh(5 * x),
    "kinked": lambda x: np.clip(x, -0.5, 0.5),
}


def rotation(random, size):
    matrix = random.normal(size=(size, size)) / np.sqrt(size)
    return matrix - matrix.T


@pytest.mark.parametrize("size", [2, 20])
@pytest.mark.parametrize("term", TERMS)
@settings(max_examples=10)
@given(random=seeds, step=steps)
def test_operators_that_are_no_gradients(size, term, random, step):
    skew, x = rotation(random, size), random.normal(size=size)

    def G(x):
        return skew @ x + TERMS[term](x)

    assert_allclose(resolve(G, x + step * G(x), step), x, rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", ["Logistic", "Softmax", "QuadraticGame"])
@settings(max_examples=10)
@given(random=seeds, step=steps)
def test_it_equals_the_built_in_resolvents(name, random, step):
    G = OPERATORS[name](random)
    v = point(G, random)
    for operator in G, G.__call__:  # With the Jacobian, and without.
        assert_allclose(resolve(operator, v, step), G.resolvent(v, step), rtol=0, atol=1e-9)


@pytest.mark.parametrize("returned", [np.float32, np.float64])
def test_single_precision_inside_the_operator(returned):
    random = np.random.default_rng(0)
    skew, x = rotation(random, 6), random.normal(size=6)

    def G(x):
        return (skew @ x + np.tanh(x)).astype(np.float32).astype(returned)

    assert_allclose(resolve(G, x + 100 * G(x), 100.0), x, atol=1e-5)


def test_matrix_arguments_and_a_domain_with_an_edge():
    x = np.array([[1e-4, 2.0], [0.5, 30.0]])
    found = resolve(np.log, x + 50 * np.log(x), 50.0, start=np.ones((2, 2)))
    assert_allclose(found, x, rtol=1e-9)


def test_an_operator_may_write_to_its_argument():
    def G(x):
        x *= 3
        return x

    assert_allclose(resolve(G, np.array([4.0, 8.0]), 1.0), [1, 2])


@pytest.mark.parametrize(
    ("G", "message"),
    [
        (lambda x: -x, "not monotone"),
        (lambda x: x * np.nan, "NaN"),
        (lambda x: np.zeros(3), "shape"),
    ],
)
def test_failure_is_an_error_and_not_a_wrong_answer(G, message):
    with pytest.raises(OperatorError, match=message):
        resolve(G, np.array([0.5]), 1.0)


@given(random=seeds)
@settings(max_examples=10)
def test_saddle_from_values_and_from_gradients(random):
    x = random.normal(size=3)
    u, v = x[:2], x[2]
    expected = [*(np.exp(u) + v), v**3 - u.sum()]
    values = from_saddle(lambda u, v: np.exp(u).sum() + u.sum() * v - v**4 / 4, split=2)
    gradients = from_saddle(gradients=lambda u, v: (np.exp(u) + v, u.sum() - v**3), split=2)
    assert_allclose(values(x), expected, rtol=0, atol=1e-10)
    assert_allclose(gradients(x), expected)
    assert_allclose(resolve(values, x + 10 * np.array(expected), 10.0), x, atol=1e-9)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: from_saddle(split=1), InputError, "either"),
        (lambda: from_saddle(np.dot, split=0), InputError, "length of u"),
        (lambda: from_saddle(np.dot, split=2)(np.ones(2)), InputError, "longer than"),
        (lambda: from_saddle(np.add, split=2)(np.ones(4)), OperatorError, "not a number"),
        (
            lambda: from_saddle(gradients=lambda u, v: (v, u), split=1)(np.ones(3)),
            OperatorError,
            r"lengths \[2, 1\], not \[1, 2\]",
        ),
        (lambda: from_fixed_point(np.sum)(np.ones(2)), OperatorError, "shape"),
        (lambda: from_variational_inequality(np.sin, np.abs), InputError, "for each client"),
    ],
)
def test_wrappers_name_their_misuse(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_subgradient_has_the_resolvent_of_its_subdifferential():
    random = np.random.default_rng(0)
    G = Quantile(random.normal(size=(40, 5)), random.normal(size=40), quantile=0.8)
    for step in 1.0, 1e3:
        v = random.normal(size=6)
        assert_allclose(resolve(G.__call__, v, step), G.resolvent(v, step), atol=1e-7)


def test_a_game_may_jump_too():
    skew, x = rotation(np.random.default_rng(0), 4), np.array([0.0, 1.0, 0.0, -2.0])
    v = x + 3 * (skew @ x + [0.3, 1, -0.5, -1])
    assert_allclose(resolve(lambda x: skew @ x + np.sign(x), v, 3.0), x, atol=1e-4)


def test_in_a_box_the_operator_is_never_called_outside():
    def G(x):
        assert x.min() >= 0
        return x**2 + 1

    box = np.array([[0.0, 0.0], [np.inf, np.inf]])
    assert_allclose(resolve(G, np.array([-5.0, 3.0]), 1.0, box=box), [0, 1])


@pytest.mark.parametrize("at", [0.0, 0.3])
def test_differences_give_the_jacobian_in_any_units(at):
    random, units = np.random.default_rng(0), np.logspace(-6, 8, 5)
    G = Logistic(random.normal(size=(50, 5)) * units, random.random(50) < 0.5, bias=False)
    found, sizes = CheckedOperator(G.__call__).jacobian(at / units), np.outer(units, units)
    assert_allclose(found / sizes, G.jacobian(at / units) / sizes, atol=1e-7)
