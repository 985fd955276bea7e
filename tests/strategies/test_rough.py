"""The default on plain functions and rough losses, its fallbacks, and what `converged` means."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

from fedroot import solve
from fedroot._store.packing import pack, unpack
from fedroot.problems import Affine, LeastSquares, Quantile, federate
from fedroot.resolvents import NonNegative, Product, Simplex
from fedroot.strategies import AcFedDR, Auto, FedNewton, FedOG
from tests.grids import LocalGrid
from tests.strategies.rough import Rough, generated
from tests.strategies.test_newton_faults import prepare


@pytest.mark.parametrize("seed", [3, 5, 11, 23])
def test_smooth_plain_functions_take_few_rounds(seed):
    """The Poisson models have counts in the thousands, where a whole first step would overflow."""
    case = generated(seed)
    case.jacobian = False
    result = case.solve(60, tol=1e-10)
    assert (result.strategy, result.status) == ("newton", "converged")
    assert case.excess(result.x) < 1e-7


@pytest.mark.parametrize(("seed", "fraction"), [(2, 1.0), (16, 1.0), (18, 0.2), (24, 1.0)])
def test_newton_holds_where_jacobians_vanish(seed, fraction):
    case = generated(seed)
    result = case.solve(round(30 / fraction), FedNewton, tol=1e-10, fraction_train=fraction)
    assert "long secants" in result.reason
    assert case.excess(result.x) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12, 18))
def test_generated_rough_problems_are_solved_through_lost_messages(seed):
    case = generated(seed)
    assert case.excess(case.solve(200, tol=1e-10, dropout=0.1).x) < 1e-4


class Misleading(Affine):
    """A rotation whose Jacobian has the wrong sign."""

    def jacobian(self, x):
        return -super().jacobian(x)


def misleading():
    return [Misleading([[0.1, 1.0], [-1.0, 0.1]], [a, 1.0]) for a in (1.0, 2.0, 6.0)]


def test_after_a_stall_another_strategy_goes_on_and_says_so():
    strategy = Auto(fraction_train=1)
    result = solve(misleading(), np.zeros(2), strategy, rounds=200, tol=1e-9, engine="local")
    assert (result.strategy, result.status) == ("acfeddr", "converged")
    assert "Chose FedNewton" in result.reason and "AcFedDR went on" in result.message
    np.testing.assert_allclose(result.x, np.linalg.solve([[0.1, 1], [-1, 0.1]], [-3, -1]), 1e-7)


@pytest.mark.parametrize("stop", [0, 3, 8, 10])
@pytest.mark.parametrize("secants", [False, True], ids=["to AcFedDR", "to secants"])
def test_a_run_resumes_before_and_after_a_change_of_method(secants, stop):
    operators = [lambda x, a=a: np.sign(x - a) for a in (1, 2, 6)] if secants else misleading()

    def runs(count):
        grid = LocalGrid(operators)
        made = [prepare(grid, operators, Auto(fraction_train=1)) for _ in range(count)]
        made[0].begin(np.zeros(2))
        return made

    first, second = runs(2)
    first.advance(stop)
    second.restore(unpack(pack(first.snapshot()), writable=True))
    resumed, whole = second.advance(14), runs(1)[0].advance(14)
    assert "went on" in resumed.reason and resumed.reason == whole.reason
    np.testing.assert_array_equal(resumed.x, whole.x)


def test_a_run_goes_on_with_the_strategy_that_began_it():
    operators = [Affine(np.eye(2), 1.0)] * 2
    grid = LocalGrid(operators)
    first, second = (prepare(grid, operators, kind()) for kind in (AcFedDR, Auto))
    first.begin(np.zeros(2))
    second.restore(unpack(pack(first.snapshot()), writable=True))
    assert second.advance(2).strategy == "acfeddr"


@pytest.mark.parametrize(("kind", "rounds"), [(Auto, 30), (AcFedDR, 300)])
def test_a_game_need_only_be_monotone_in_the_domain(kind, rounds):
    """The worst site, written by hand. With a negative weight it would not be convex."""
    random = np.random.default_rng(0)
    sites = [random.normal(shift, 1.5, (30, 2)) for shift in ([1, 0], [0, 1], [3, 3])]

    def loss(i, w):
        return np.logaddexp(0, -sites[i] @ w).mean()

    def client(i):
        def G(x):
            w, p = x[:2], x[2:]
            gradient = -sites[i].T @ expit(-sites[i] @ w) / 30
            return 3 * np.r_[p[i] * gradient, -loss(i, w) * np.eye(3)[i]]

        return G

    strategy = kind(resolvent=Product((slice(2, None), Simplex())), fraction_train=1)
    operators, x0 = [client(i) for i in range(3)], [0, 0, 1 / 3, 1 / 3, 1 / 3]
    result = solve(operators, x0, strategy, rounds=rounds, tol=1e-6, engine="local")
    losses = np.array([loss(i, result.x[:2]) for i in range(3)])
    assert result.status == "converged" and result.x[-1] == 0
    assert result.x[2:] @ losses == pytest.approx(losses.max(), abs=1e-5)


def test_a_logarithm_may_meet_the_edge_of_its_domain():
    logs = [lambda x, a=a: np.log(x) - a for a in (-3.0, 0.0, -6.0)]
    result = solve(logs, [1.0], Auto(resolvent=NonNegative()), tol=1e-10, engine="local")
    assert np.log(result.x[0]) == pytest.approx(-3)


def stamped():
    """Times in milliseconds, which span a minute, beside an ordinary column."""
    random = np.random.default_rng(0)
    X = np.column_stack([random.uniform(20, 80, 90), 1.7e12 + 1e3 * random.integers(0, 64, 90)])
    y = 0.5 * X[:, 0] + 4e-4 * (X[:, 1] - 1.7e12) + random.normal(size=90)
    operators = federate(LeastSquares, [(X[i::3], y[i::3]) for i in range(3)])
    return operators, np.linalg.lstsq(X - X.mean(axis=0), y - y.mean())[0]


def test_a_time_stamp_gets_its_weight():
    operators, expected = stamped()
    result = solve(operators, np.zeros(3), tol=1e-8, engine="local")
    assert result.status == "converged"
    np.testing.assert_allclose(result.x[:2], expected, rtol=1e-8)


@pytest.mark.parametrize("tol", [1e-4, None])
def test_a_residual_that_only_a_huge_column_makes_small_is_not_believed(tol):
    strategy = FedOG(metric=False, fraction_train=1)
    result = solve(stamped()[0], np.zeros(3), strategy, rounds=150, tol=tol, engine="local")
    assert result.history[-1]["residual"] < 1e-6
    assert result.status == "finished" and "columns are huge" in result.message


def test_a_game_whose_players_have_units_far_apart():
    """The worst of three squared errors, in dollars. The best guess is midway between the ends."""
    centres = np.array([1e5, 2e5, 7e5])

    def client(i):
        own = np.eye(3)[i]
        return lambda x: (
            3 * np.r_[x[1 + i] * (x[0] - centres[i]), -own * (x[0] - centres[i]) ** 2 / 2]
        )

    strategy = Auto(resolvent=Product((slice(1, None), Simplex())), fraction_train=1)
    operators, x0 = [client(i) for i in range(3)], [0, 1 / 3, 1 / 3, 1 / 3]
    result = solve(operators, x0, strategy, rounds=20, engine="local")
    np.testing.assert_allclose(result.x, [4e5, 0.5, 0, 0.5], rtol=1e-8)


@pytest.mark.parametrize("kinks", [True, False], ids=["barrier", "secants"])
def test_rough_problems_can_be_masked(kinks):
    medians = [Quantile([[1.0]] * 3, a + np.array([0, 0.5, 1]), bias=False) for a in (1, 2, 6)]
    operators = medians if kinks else [G.__call__ for G in medians]
    result = solve(operators, [0.0], rounds=25, secure=True, engine="local")
    assert result.strategy == "newton" and result.x[0] == pytest.approx(2.5, abs=1e-3)


@pytest.mark.parametrize("level", [0.0, 2.0, 9.0])
def test_newton_reaches_a_poisson_fit_in_15_rounds(level):
    """At the middle level the first step does not overflow, but takes a few rows up to e²⁰."""
    random = np.random.default_rng(0)
    A = np.column_stack([random.normal(size=200), random.random(200) < 0.1, np.ones(200)])
    y = random.poisson(np.exp(A @ [0.3, 1.0, level]))
    case = Rough("poisson", A, y, jacobian=True)
    expected = sm.GLM(y, A, sm.families.Poisson()).fit(tol=1e-14).params
    np.testing.assert_allclose(case.solve(15, fraction_train=1).x, expected, atol=1e-10)
