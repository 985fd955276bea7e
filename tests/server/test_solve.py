import numpy as np
import pytest

from fedroot import InputError, OperatorError, solve, strategies
from fedroot._algorithms import ALGORITHMS
from fedroot._store.packing import pieces
from fedroot.problems import LeastSquares, Logistic
from fedroot.strategies import AcFedDR, FedOG
from tests.games import game, pooled_root, shrink
from tests.grids import LocalGrid
from tests.strategies.test_faults import start

X0 = np.ones(6)


def run(operators, strategy, x0=X0, **options):
    return solve(operators, x0, strategy, **{"engine": "local", "rounds": 20} | options)


def test_the_history_holds_the_defined_residual():
    def residual(x):
        return np.linalg.norm(x - shrink(x - np.mean([G(x) for G in game()], axis=0), 1))

    result = run(game(), AcFedDR(resolvent=shrink))
    assert [row["round"] for row in result.history] == list(range(21))
    assert result.history[0]["residual"] == 1
    assert result.history[-1]["residual"] == pytest.approx(residual(result.x) / residual(X0))


def test_tol_stops_at_the_first_round_that_reaches_it():
    result = run(game(), AcFedDR(resolvent=shrink), rounds=5000, tol=1e-8)
    assert result.status == "converged"
    assert result.history[-1]["residual"] <= 1e-8 < result.history[-2]["residual"]
    assert result.x == pytest.approx(pooled_root(game()), abs=1e-6)


def suited(name, clients):
    """A game, but for the strategy that only minimises."""
    if name != "FedQuasiNewton":
        return game(clients)
    return [LeastSquares(G.A, G.b, bias=False) for G in game(clients)]


def test_the_seed_fixes_the_run_and_every_strategy_sees_the_same_cohorts():
    cohorts = run(game(), FedOG(seed=5)).cohorts
    assert len(cohorts) == 20 and cohorts != run(game(), FedOG(seed=6)).cohorts
    for name in ALGORITHMS.values():
        first, second = (run(suited(name, 6), getattr(strategies, name)(seed=5)) for _ in range(2))
        assert first.cohorts == cohorts
        np.testing.assert_array_equal(first.x, second.x)


@pytest.mark.parametrize("shape", [(), (2, 3)])
def test_operators_and_the_resolvent_see_the_shape_of_x0(shape):
    def resolvent(v, step):
        assert v.shape == shape
        return np.minimum(v, 2.5)

    def operator(target):
        def shifted(x):
            assert x.shape == shape
            x -= target  # Writing to the argument must do no harm.
            return x

        return shifted

    target = np.arange(np.prod(shape)).reshape(shape) + 1.0
    operators = [operator(target - 1), operator(target + 1)]
    strategy = AcFedDR(resolvent=resolvent)
    result = run(operators, strategy, np.zeros(shape, dtype=int), rounds=2000, tol=1e-9)
    np.testing.assert_allclose(result.x, np.minimum(target, 2.5), atol=1e-7, strict=True)


@pytest.mark.parametrize("score_every", [1, 100])
@pytest.mark.parametrize("kind", [FedOG, AcFedDR])
@pytest.mark.parametrize(
    ("broken", "cause"),
    [
        (lambda x: 1 / 0, "raised ZeroDivisionError"),
        (lambda x: x[:2], r"returned shape \(2,\) instead of \(6,\)"),
        (lambda x: x * np.nan, "returned NaN"),
        (lambda x: None, "returned NoneType"),
    ],
)
def test_a_broken_operator_is_named_with_the_round(kind, broken, cause, score_every):
    operators, rounds = game(), []
    sound = operators[4]
    operators[4] = lambda x: broken(x) if len(rounds) > 2 else sound(x)
    with pytest.raises(OperatorError, match=f"round 3, client 4 .*{cause}"):
        strategy = kind(fraction_train=1.0)
        run(operators, strategy, score_every=score_every, callback=lambda *_: rounds.append(1))


@pytest.mark.parametrize("score_every", [1, 10_000])
@pytest.mark.parametrize(
    ("strategy", "remedy"),
    [
        (FedOG(lam=0.3, eta=50, gamma=0.5), "Lower eta"),
        (FedOG(lam=0.3, eta=1e308, gamma=0.5), "Lower eta"),
        (AcFedDR(beta=1, omega=100, r=4), "Lower omega"),
    ],
)
def test_divergence_is_a_result(strategy, remedy, score_every):
    result = run(game(), strategy, rounds=3000, score_every=score_every)
    assert result.status == "diverged" and remedy in result.message
    assert 1 < len(result.history) < 3000 and np.isfinite(result.x).all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: solve([], X0), "empty"),
        (lambda: solve(np.sin, X0), "one callable per client"),
        (lambda: solve([np.sin, 3], X0), "Operator 1 is a int"),
        (lambda: solve(game(), [np.nan]), "x0"),
        (lambda: solve(game(), X0, FedOG), "strategy must be"),
        (lambda: solve(game(), X0, FedOG(), rounds=-1), "rounds"),
        (lambda: solve(game(), X0, FedOG(), dropout=1), "dropout"),
        (lambda: solve(game(), X0, FedOG(), engine="spark"), "ray or local"),
        (lambda: solve(game(), X0, FedOG(min_replies=3)), "cohort has only 1"),
        (lambda: FedOG(eta=-1), "eta must be"),
        (lambda: FedOG(fraction_train=0), "fraction_train"),
        (lambda: AcFedDR(beta=float("nan")), "beta"),
        (lambda: AcFedDR(sampling="cyclic"), "shuffle or independent"),
    ],
)
def test_bad_arguments_name_their_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


@pytest.mark.parametrize("name", [name for name in ALGORITHMS.values() if name != "Auto"])
def test_the_servers_state_and_traffic_do_not_grow_with_the_clients(name):
    def footprint(clients):
        strategy = getattr(strategies, name)(fraction_train=4 / clients)
        operators = suited(name, 4) * (clients // 4)
        going = start(strategy, LocalGrid(operators), operators)
        result, stored = going.advance(2), pieces(going.driver.snapshot()["rule"])
        arrays = sum(piece.nbytes for piece in stored if isinstance(piece, np.ndarray))
        arrays -= clients * (name == "FedQuasiNewton")  # A pass notes whom it has heard.
        assert arrays > 0
        return arrays, result.history[2]["bytes_up"] - result.history[1]["bytes_up"]

    assert footprint(200) == footprint(20)


def test_a_start_at_the_root_is_converged_and_drift_from_it_is_not_divergence():
    operators = [lambda x, a=a: (1 + a) * x - a for a in (0.1, 0.2, -0.3)]
    assert sum(G(0.0) for G in operators) != 0, "rounding must leave something"
    assert run(operators, AcFedDR(), [0.0], tol=1e-10).history[-1]["round"] == 0
    drifting = run(operators, strategies.FedAvg(lr=0.3), [0.0])
    assert drifting.status == "finished" and abs(drifting.x[0]) > 1e-3


def test_a_loss_with_bounded_slope_can_diverge_too():
    rng = np.random.default_rng(0)
    operators = [Logistic(rng.normal(size=(30, 5)), rng.integers(0, 2, 30)) for _ in range(5)]
    result = run(operators, strategies.FedAvg(lr=1e9))
    assert result.status == "diverged" and "Lower lr" in result.message
