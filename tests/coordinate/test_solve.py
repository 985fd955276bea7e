"""The driver as a user meets it: statuses and bad input."""

import numpy as np
import pytest

from fedroot import InputError, OperatorError
from fedroot.coordinate import AOG, ARCOG, OG, RCFA, RCOG, SBOE, solve
from tests.coordinate.helpers import game

G, X0 = game(12), np.zeros(12)
METHOD = RCOG(eta=0.3, gamma=0.8)


def test_it_stops_at_the_tolerance_with_the_root():
    result = solve(G, X0, METHOD, blocks=3, passes=5000, tol=1e-10)
    assert result.status == "converged" and result.residuals[-1] <= 1e-10 < result.residuals[-2]
    np.testing.assert_allclose(result.x, np.linalg.solve(G.matrix, -G.offset), atol=1e-7)
    assert not X0.any()


def test_the_seed_fixes_the_run():
    a, b, c = (solve(G, X0, METHOD, blocks=3, passes=5, seed=seed).x for seed in (1, 1, 2))
    assert (a == b).all() and (a != c).any()


def test_a_start_at_the_root_is_converged():
    result = solve(lambda x: x, [0, 0], METHOD)
    assert (result.status, result.residuals.tolist()) == ("converged", [0.0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("check_every", [1, 500])
@pytest.mark.parametrize(("method", "name"), [(RCFA(eta=50), "eta"), (ARCOG(omega=50), "omega")])
def test_divergence_is_a_status_that_names_the_remedy(method, name, check_every):
    result = solve(G, X0, method, passes=1000, check_every=check_every)
    assert result.status == "diverged" and f"Lower {name}" in result.message


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_residual_does_not_depend_on_the_scale(scale):
    scaled = solve(lambda x: scale * G(x), X0, OG(eta=0.3 / scale, gamma=0.5), passes=5)
    plain = solve(G, X0, OG(eta=0.3, gamma=0.5), passes=5)
    np.testing.assert_allclose(scaled.residuals, plain.residuals)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"blocks": 13}, "dimension, 12"),
        ({"blocks": 2.5}, "blocks"),
        ({"blocks": [range(6), range(5, 12)]}, "exactly once"),
        ({"blocks": [range(11)]}, "exactly once"),
        ({"blocks": [range(12), []]}, "non-empty"),
        ({"blocks": 2, "blocks_per_step": 3}, "blocks_per_step"),
        ({"blocks": 2, "probabilities": [1, 0]}, "positive"),
        ({"blocks": 2, "probabilities": [1, 1, 1]}, "2 blocks"),
        ({"probabilities": "even"}, "uniform"),
        ({"lipschitz": "big"}, "lipschitz"),
        ({"passes": -1}, "passes"),
        ({"check_every": 0}, "check_every"),
        ({"tol": -1}, "tol"),
        ({"x0": np.zeros((3, 4))}, "x0"),
        ({"x0": [np.nan] * 12}, "x0"),
        ({"x0": "zeros"}, "x0"),
        ({"operator": G.matrix}, "callable"),
        ({"method": RCOG}, "instance"),
        ({"method": OG(), "blocks": 2}, "use RCOG"),
        ({"method": AOG(), "blocks": 2}, "use ARCOG"),
        ({"method": RCOG(), "operator": lambda x: x}, "lipschitz="),
        ({"method": ARCOG(), "operator": game(12, curvature=0)}, "cocoercivity="),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(InputError, match=words):
        solve(**{"operator": G, "x0": X0, "method": METHOD, **options})


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        (RCOG, "eta", 0),
        (RCOG, "gamma", 1),
        (RCOG, "gamma", 0),
        (ARCOG, "r", 2),
        (ARCOG, "restart", 0.5),
        (RCFA, "eta", np.nan),
        (lambda mu: SBOE(eta=1, mu=mu), "mu", -1),
    ],
)
def test_bad_parameters_are_named(method, name, value):
    with pytest.raises(InputError, match=name):
        method(**{name: value})


@pytest.mark.parametrize("operator", [lambda x: x[1:], lambda x: x * np.nan, lambda x: None])
def test_a_broken_operator_is_reported(operator):
    with pytest.raises(OperatorError):
        solve(operator, X0, METHOD)


def test_a_plain_callable_is_evaluated_once_a_step():
    calls = []
    solve(lambda x: calls.append(1) or G(x), X0, ARCOG(omega=0.01), blocks=4, passes=10)
    assert len(calls) == 1 + 4 * 10
