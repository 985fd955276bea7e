"""A user's loss gives a whole linear model, and the public checks catch broken contracts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit

from fedroot import InputError, problems, solve
from fedroot.problems import LinearModel, federate
from fedroot.resolvents import L1
from fedroot.testing import check_loss, check_operator, check_resolvent
from tests.problems.cases import OPERATORS, RESOLVENTS, SIZE, Counts, Tube, point

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
random = np.random.default_rng(0)
X, COUNTS = random.normal(size=(40, 3)), random.poisson(2, 40)


class Binomial:
    """Its target is a pair, and its derivative cancels, as a first attempt's would."""

    def value(self, z, y):
        return y[:, 1] * np.logaddexp(0, z) - y[:, 0] * z

    def derivative(self, z, y):
        return y[:, 1] * expit(z) - y[:, 0]

    def second_derivative(self, z, y):
        return y[:, 1] * expit(z) * expit(-z)


def altered(thing, **members):
    thing.__dict__.update(members)
    return thing


def test_sound_losses_pass():
    check_loss(Counts(), COUNTS)
    check_loss(Tube(), 100 * COUNTS)
    check_loss(Binomial(), np.c_[COUNTS, COUNTS + 1])
    for model in problems.Logistic, problems.SVM, problems.LeastSquares:
        check_loss(model._row_loss, COUNTS % 2)


@pytest.mark.parametrize("name", OPERATORS)
def test_built_in_operators_pass(name):
    for random in map(np.random.default_rng, range(4)):
        G = OPERATORS[name](random)
        check_operator(G, [point(G, random) for _ in range(2)])


@pytest.mark.parametrize("name", RESOLVENTS)
def test_built_in_resolvents_pass(name):
    check_resolvent(RESOLVENTS[name](np.random.default_rng(0)), SIZE)


def test_a_plain_gradient_passes():
    check_operator(altered(lambda x: np.tanh(1e3 * x), symmetric=True), 1e-3 * X[:3])


def test_own_loss_with_weights_and_offsets_finds_the_pooled_answer():
    weights, offset = np.arange(40) % 3, np.sin(np.arange(40))
    parts = np.split(np.arange(40), [3, 25])
    shards = [(X[p], COUNTS[p], {"sample_weight": weights[p], "offset": offset[p]}) for p in parts]
    result = solve(
        federate(LinearModel, shards, loss=Counts()), np.zeros(4), tol=1e-10, engine="local"
    )

    def pooled(x):
        z = X @ x[:3] + x[3] + offset
        return weights @ (np.exp(z) - COUNTS * z) / 40

    assert result.status == "converged"
    assert_allclose(result.x, minimize(pooled, np.zeros(4), tol=1e-12).x, atol=1e-6)


@pytest.mark.parametrize("model", ["Logistic", "SVM", "LeastSquares", "Softmax"])
def test_a_whole_weight_repeats_its_row(model):
    make, weights = getattr(problems, model), np.arange(40) % 3
    more = {"classes": 3} if model == "Softmax" else {}
    G = make(X, COUNTS % 2, sample_weight=weights, **more)
    rows = np.repeat(np.arange(40), weights)
    repeated = make(X[rows], COUNTS[rows] % 2, weight=len(rows) / 40, **more)
    x = np.cos(np.arange(G.dimension))
    assert_allclose(G(x), repeated(x), atol=1e-14)
    assert_allclose(G.resolvent(x, 5.0), repeated.resolvent(x, 5.0), atol=1e-11)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (altered(Counts(), derivative=lambda z, y: np.exp(z) - 1.001 * y), "not that of value"),
        (altered(Counts(), second_derivative=lambda z, y: np.exp(z) + y), "not that of deriv"),
        (altered(Counts(), value=lambda z, y: np.sum(np.exp(z) - y * z)), "value returned shape"),
        (altered(Counts(), derivative=lambda z, y: (np.exp(z) - y) / len(y)), "other rows"),
        (altered(Counts(), curvature_bound=1.0), "curvature_bound"),
        (altered(Counts(), quadratic=True), "quadratic"),
        (altered(Tube(), kinks=lambda y: [y + 0.5]), "between the kinks"),
        (
            altered(
                Counts(),
                value=lambda z, y: np.sin(z),
                derivative=lambda z, y: np.cos(z),
                second_derivative=lambda z, y: -np.sin(z),
            ),
            "not convex",
        ),
    ],
)
def test_a_broken_loss_is_caught(loss, message):
    with pytest.raises(AssertionError, match=message):
        check_loss(loss, COUNTS)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"jacobian": lambda x: 1.001 * np.eye(2) + [[0, 1], [-1, 0]]}, "jacobian is not"),
        ({"jacobian": lambda x: np.array([[1.0, -1.0], [1.0, 1.0]])}, "jacobian is not"),
        ({"jacobian": lambda x: np.ones(2)}, "jacobian returned shape"),
        ({"resolvent": lambda v, step: v / (1 + step)}, "resolvent does not solve"),
        ({"objective": lambda x: x @ x / 2}, "gradient of its objective"),
        ({"symmetric": True}, "not a gradient"),
        ({"lipschitz": 1.0}, "lipschitz"),
        ({"rows": 4, "batch": lambda x, rows: x}, "mean of batch"),
        ({"batch": lambda x, rows: x}, "needs rows"),
    ],
)
def test_a_broken_member_of_an_operator_is_caught(members, message):
    G = altered(lambda x: np.array([x[0] + x[1], x[1] - x[0]]), dimension=2)
    check_operator(G)
    with pytest.raises(AssertionError, match=message):
        check_operator(altered(G, **members))


@pytest.mark.parametrize(
    ("G", "message"),
    [
        (lambda x: x[:1], "shape"),
        (lambda x: x * np.nan, "NaN"),
        (lambda x: x + random.random(), "earlier calls"),
        (altered(lambda x: -x, monotone=True), "monotone"),
    ],
)
def test_a_broken_operator_is_caught(G, message):
    with pytest.raises(AssertionError, match=message):
        check_operator(G, X[:3])


@pytest.mark.parametrize(
    ("J", "message"),
    [
        (lambda v, step: v * (np.abs(v) > step), "firmly"),
        (lambda v, step: v * (1 + step), "firmly"),
        (lambda v, step: L1(0.5)(v, 1.0), "changes with the step"),
        (altered(L1(1.0), penalty=L1(2.0).penalty), "does not minimise"),
        (altered(L1(1.0), penalty=lambda x: np.inf), "infinite"),
        (lambda v, step: v[1:], "shape"),
    ],
)
def test_a_broken_resolvent_is_caught(J, message):
    with pytest.raises(AssertionError, match=message):
        check_resolvent(J, 20)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LinearModel(X, COUNTS, loss=Counts), "instance"),
        (lambda: LinearModel(X, COUNTS, loss=np.exp), "no method value"),
        (lambda: LinearModel(X, COUNTS[:, None], loss=Counts()), "y must have shape"),
        (lambda: LinearModel(X, COUNTS, loss=Counts(), sample_weight=-COUNTS), "at least 0"),
        (lambda: LinearModel(X, COUNTS, loss=Counts(), offset=[1.0]), "offset must have shape"),
        (lambda: federate(problems.LeastSquares, [(X, COUNTS)], offset=COUNTS), "its own offset"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
