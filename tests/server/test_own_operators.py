"""Users' own operators and resolvents, in the forms that they come in."""

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator
from scipy.special import softmax

from fedroot import InputError, OperatorError, solve
from fedroot.problems import QuadraticGame
from fedroot.resolvents import Box, NonNegative, Simplex
from fedroot.strategies import AcFedDR, FedAvg, FedOG

SHIFTS = [lambda x, a=a: x - a for a in (1.0, 2.0, 6.0)]


def run(operators, x0, resolvent=None, **options):
    return solve(operators, x0, AcFedDR(resolvent=resolvent), engine="local", **options)


@pytest.mark.parametrize(
    ("function", "root"), [(np.log, np.exp(0.2)), (np.sqrt, 0.04), (lambda x: -1 / x + 20.2, 0.05)]
)
def test_an_operator_may_be_undefined_outside_the_constraint(function, root):
    operators = [lambda x, a=a: function(x) - a for a in (0.1, 0.2, 0.3)]
    result = run(operators, [1.0], NonNegative(), rounds=500, tol=1e-9)
    assert result.x == pytest.approx([root], rel=1e-6)


def test_entropy_on_the_simplex_gives_the_softmax():
    costs = np.random.default_rng(0).normal(size=(10, 30))
    operators = [lambda x, c=c: np.log(x) + c for c in costs]
    result = run(operators, np.full(30, 1 / 30), Simplex(), rounds=500, tol=1e-8)
    assert np.isnan([row["residual"] for row in result.history]).any(), "it must meet the pole"
    assert result.x == pytest.approx(softmax(-costs.mean(axis=0)), abs=1e-7)


def test_leaving_the_domain_names_the_remedy():
    operators = [lambda x: np.sqrt(x) + 5] * 3
    assert run(operators, [1.0], NonNegative()).x == pytest.approx([0.0], abs=1e-12)
    printed = AcFedDR(resolvent=NonNegative(), beta=20.0, omega=10.0, r=4)
    with pytest.raises(OperatorError, match=r"round 1, client \d .*NaN.*clip its argument"):
        solve(operators, [1.0], printed, engine="local")


def test_a_resolvent_alone_is_a_set_valued_operator():
    class Distance:
        def __init__(self, a):
            self.a = a

        def resolvent(self, v, step):
            return v - np.clip(v - self.a, -step, step)

    operators = [Distance(a) for a in (1, 2, 6)]
    result = solve(operators, [0.0], rounds=500, tol=1e-8, engine="local")
    assert result.residual_kind == "certificate" and result.x == pytest.approx([2])
    with pytest.raises(InputError, match="set-valued"):
        solve(operators, [0.0], FedOG(), engine="local")


def test_an_integer_dtype_does_not_truncate_x():
    operators = [aslinearoperator(np.array([[2]])), lambda x: x - 1]
    assert run(operators, [0.0], tol=1e-9).x == pytest.approx([1 / 3])


@pytest.mark.parametrize(("scale", "box"), [(1e-12, Box(0, 5)), (1e-9, Box(1, 5))])
def test_a_small_operator_does_not_converge_early_under_a_constraint(scale, box):
    result = run([lambda x, G=G: scale * G(x) for G in SHIFTS], [0.0], box, rounds=200, tol=1e-8)
    assert result.status == "converged" and result.x == pytest.approx([3], abs=1e-7)


def test_an_infeasible_start_whose_projection_is_the_root_converges():
    H = np.array([[0.1, 0.2, -0.3], [-0.3, 0.1, 0.2], [0.2, -0.3, 0.1]])
    result = run([QuadraticGame(H)] * 3, np.zeros(6), Simplex(2), tol=1e-9)
    assert result.status == "converged" and result.history[0]["residual"] == 1


def test_a_run_that_ends_short_of_the_answer_says_so():
    assert run(SHIFTS, [0.0]).message == ""
    assert run(SHIFTS, [0.0], rounds=2, tol=0.99).message == ""
    assert "not the answer yet" in run(SHIFTS, [0.0], rounds=2).message
    assert "above tol=1e-14" in run(SHIFTS, [0.0], rounds=50, tol=1e-14).message
    growing = solve(SHIFTS, [0.0], FedAvg(lr=2.2), rounds=10, engine="local")
    assert growing.status == "finished" and "Lower lr" in growing.message


def test_clients_that_are_not_monotone_are_sent_to_fedog():
    operators = [lambda x, a=a: a * x - 1 for a in (-1.0, 2.0, 5.0)]
    assert "try FedOG" in run(operators, [0.0], rounds=500).message
    result = solve(operators, [0.0], FedOG(), rounds=1000, tol=1e-7, engine="local")
    assert result.x == pytest.approx([0.5])


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda: run(SHIFTS, [0.0], lambda v: v), OperatorError, r"resolvent\(v, step\)"),
        (lambda: run(SHIFTS, [0.0, 0.0], Box([0, 0, 0])), OperatorError, r"v of shape \(2,\)"),
        (lambda: run(SHIFTS, [0.0], lambda v, t: v * np.nan), OperatorError, "T returned NaN"),
        (lambda: run(SHIFTS, [0.0], NonNegative), InputError, "Pass an instance"),
        (lambda: run(SHIFTS, [0.0], callback=3), InputError, "callback"),
        (lambda: run({"a": np.sin}, [0.0]), InputError, "must be a list"),
        (lambda: run([lambda x: [1, x]], [0.0, 0.0]), OperatorError, "client 0 .*no array"),
    ],
)
def test_misuse_names_its_cause(call, error, cause):
    with pytest.raises(error, match=cause):
        call()
