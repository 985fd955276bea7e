"""`solve` with a folder, hooks and interruptions."""

import csv
import signal

import numpy as np
import pytest

from fedroot import Clients, InputError, solve
from fedroot.problems import LeastSquares, federate
from fedroot.resolvents import L1
from fedroot.server import RunFolder
from fedroot.strategies import AcFedDR, FedAvg, FedOG
from tests.command import fedroot, history, record
from tests.games import game

pytestmark = pytest.mark.usefixtures("no_plots")

X0 = np.ones(6)


def run(strategy=None, operators=None, x0=X0, **options):
    options = {"engine": "local", "rounds": 12} | options
    return solve(operators or game(), x0, strategy or AcFedDR(), **options)


def at_round(number, act):
    return lambda row, x: row["round"] == number and act()


def throw(error):
    def act(*_):
        raise error

    return act


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def column(result, name):
    return [row[name] for row in result.history]


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize(
    ("act", "status"),
    [
        (throw(StopIteration), "stopped"),
        (ctrl_c, "interrupted"),
        (throw(KeyboardInterrupt), "interrupted"),
    ],
)
def test_a_run_that_ends_early_is_kept_and_goes_on(act, status, secure, tmp_path):
    options = {"evaluate": lambda x: {"first": x[0]}, "dropout": 0.1, "secure": secure}
    handler, whole = signal.getsignal(signal.SIGINT), run(**options)
    part = run(callback=at_round(5, act), out=tmp_path, resume=True, **options)
    assert (part.status, record(tmp_path)["status"]) == (status, status)
    assert column(part, "first") == column(whole, "first")[:6]
    np.testing.assert_array_equal(np.load(tmp_path / "solution.npy"), part.x)
    assert (tmp_path / "report.html").exists() and signal.getsignal(signal.SIGINT) is handler
    seen = []
    rest = run(
        callback=lambda row, x: seen.append(row["round"]), out=tmp_path, resume=True, **options
    )
    assert seen == list(range(6, 13)) and rest.status == "finished"
    assert column(rest, "first") == column(whole, "first") and rest.cohorts == whole.cohorts
    np.testing.assert_array_equal(rest.x, whole.x)


def test_a_second_ctrl_c_in_the_middle_of_a_round_returns_the_round_before(tmp_path):
    operators, rounds = game(), []
    sound = operators[0]
    operators[0] = lambda x: (len(rounds) == 4 and (ctrl_c(), ctrl_c())) or sound(x)
    strategy = FedOG(fraction_train=1.0)
    part = run(strategy, operators, callback=lambda *_: rounds.append(1), out=tmp_path)
    assert part.status == record(tmp_path)["status"] == "interrupted"
    np.testing.assert_array_equal(part.x, run(strategy, rounds=3).x)
    np.testing.assert_array_equal(np.load(tmp_path / "solution.npy"), part.x)
    np.testing.assert_array_equal(run(strategy, out=tmp_path, resume=True).x, run(strategy).x)


def test_a_stop_between_two_scorings_scores_the_last_round():
    stopped = run(score_every=10, callback=at_round(3, throw(StopIteration)))
    assert stopped.history[-1]["residual"] == run(rounds=3).history[-1]["residual"]


def test_columns_may_come_late_and_have_any_name(tmp_path):
    calls = iter(range(99))
    name = '=SUM(A1), "größe"'
    result = run(
        evaluate=lambda x: {name: np.float32(2)} if next(calls) > 1 else None, out=tmp_path
    )
    np.testing.assert_array_equal(column(result, name), [np.nan] * 2 + [2] * 11)
    with (tmp_path / "history.csv").open(encoding="utf-8") as file:
        assert next(csv.reader(file))[-1] == f"'{name}"
    assert RunFolder(tmp_path).read_history()[-1][name] == 2


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"resume": False}, "already holds a run"),
        ({"strategy": FedOG()}, "strategy='acfeddr', not 'fedog'"),
        ({"strategy": AcFedDR(beta=2.0)}, "beta=None, not 2.0"),
        ({"strategy": AcFedDR(seed=1)}, "seed=0, not 1"),
        ({"strategy": AcFedDR(resolvent=L1(0.1))}, "resolvent=None"),
        ({"dropout": 0.1}, "dropout"),
        ({"x0": 2 * X0}, "another x0"),
        ({"operators": game()[:-1]}, "clients, not"),
        ({"operators": [*game()[:-1], np.tanh]}, "other operators"),
        ({"rounds": 3}, "already at round 12"),
    ],
)
def test_another_run_is_not_resumed(changes, words, tmp_path):
    run(out=tmp_path)
    before = record(tmp_path), history(tmp_path)
    with pytest.raises(InputError, match=words):
        run(**{"out": tmp_path, "resume": True} | changes)
    assert (record(tmp_path), history(tmp_path)) == before


def test_an_edited_default_of_an_own_strategy_is_not_resumed(tmp_path):
    def mine(default):
        class Mine(FedAvg):
            def __init__(self, step=default):
                super().__init__(lr=step)

        return Mine()

    run(mine(0.01), out=tmp_path)
    assert run(mine(0.01), out=tmp_path, resume=True).status == "finished"
    with pytest.raises(InputError, match=r"step=0\.01, not 0\.02"):
        run(mine(0.02), out=tmp_path, resume=True)


def test_random_operators_are_resumed_and_the_command_line_points_to_python(tmp_path, capsys):
    rng = np.random.default_rng(0)
    noisy = Clients(3, lambda i: lambda x: x - i + 0.01 * rng.normal(size=6))
    run(FedAvg(lr=0.1), noisy, out=tmp_path, rounds=2)
    assert len(run(FedAvg(lr=0.1), noisy, out=tmp_path, resume=True).history) == 13
    assert fedroot("resume", tmp_path) == 2 and "resume=True" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: run(num_rounds=3), "Did you mean rounds"),
        (lambda: run(verbose=True), "Did you mean progress"),
        (lambda: FedAvg(learning_rate=0.1), "Did you mean lr"),
        (lambda: AcFedDR(fraction=0.1), "Did you mean fraction_train"),
        (lambda: run(resume=True), "needs a folder"),
        (lambda: run(out=3), "path of a folder"),
        (lambda: run(callback=lambda x: None), r"callable \(row, x\)"),
        (lambda: run(evaluate=lambda x: 0.5), "dict of numbers"),
        (lambda: run(evaluate=lambda x: {"x": x}), "one number"),
        (lambda: run(evaluate=lambda x: {"residual": 0}), "own columns"),
        (lambda: run(operators=game()[:2], secure=True), "three|3"),
    ],
)
def test_a_wrong_argument_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_a_loss_that_ends_above_its_start_is_reported():
    shards = [([[1.0]], [0.0]), ([[1.0]], [2.0])]
    losses = federate(LeastSquares, shards)
    strategy = FedAvg(lr=1.05, epochs=1, fraction_train=1.0)  # The error grows by 1.1 a round.
    result = run(strategy, losses, np.zeros(2), rounds=3)
    assert result.history[-1]["objective"] > result.history[0]["objective"]
    assert "above its start" in result.message and "Lower lr" in result.message
    assert "above its start" not in run(FedAvg(lr=0.1), losses, np.zeros(2)).message


def test_a_large_federation_is_scored_less_often_unless_the_user_says_otherwise():
    operators = [np.positive] * 2500
    strategy = FedAvg(lr=0.1, epochs=1, fraction_train=0.002)

    def scored(**options):
        rows = run(strategy, operators, [1.0], rounds=7, **options).history
        return [row["round"] for row in rows if not np.isnan(row["residual"])]

    assert scored() == [0, 3, 6, 7] and scored(score_every=5) == [0, 5, 7]


def test_progress_is_shown_only_on_request(capsys):
    run()
    assert capsys.readouterr().err == ""
    run(progress=True)
    assert "round 12/12" in capsys.readouterr().err


def test_the_command_line_stops_at_an_exact_answer_unless_it_is_given_rounds(tmp_path, capsys):
    command = "run", "diabetes", "--engine", "local", "--fraction", 1, "--out"
    assert fedroot(*command, tmp_path / "a") == 0
    assert "exact to rounding" in capsys.readouterr().err
    assert record(tmp_path / "a")["status"] == "converged" and len(history(tmp_path / "a")) < 6
    assert fedroot(*command, tmp_path / "b", "--rounds", 20) == 0
    short, long = (np.load(tmp_path / name / "solution.npy") for name in "ab")
    np.testing.assert_allclose(short, long, rtol=1e-11)
    assert fedroot("resume", tmp_path / "a", "--rounds", 20) == 0
    assert history(tmp_path / "a") == history(tmp_path / "b")
