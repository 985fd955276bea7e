"""The search, and `--tune`."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from fedroot._algorithms import ALGORITHMS
from fedroot.data import DataSpec
from fedroot.experiments._tuning import trials as _tuning
from fedroot.experiments._tuning.search import search
from fedroot.experiments._tuning.spaces import SPACES
from fedroot.server._jobs.job import Job
from fedroot.server._jobs.options import RunOptions, strategy_class
from fedroot.server._jobs.workload import Workload
from tests.command import fedroot, history, record

pytestmark = pytest.mark.usefixtures("no_plots")

SPEC = DataSpec("breast-cancer", clients=5, partition="label", scale="unit-rows")
OPTIONS = RunOptions(SPEC, fraction=0.4, rounds=10, engine="local")


@pytest.fixture(scope="module")
def workload():
    return Workload(OPTIONS)


@pytest.fixture
def tried(monkeypatch):
    """The options of every trial."""
    seen, run = [], Job.run
    monkeypatch.setattr(Job, "run", lambda job: seen.append(job.options) or run(job))
    return seen


def tune(workload, strategy, trials, **changes):
    job = Job(workload, replace(OPTIONS, strategy=strategy, **changes))
    return _tuning.tune(job, trials, lambda row: None)


def minimum(function, dimension, calls):
    points = []
    search(lambda point: points.append(point) or function(point), dimension, calls)
    assert len(points) == len({tuple(point) for point in points}) == calls
    return min(points, key=function)


@pytest.mark.parametrize("target", [0.3, -7.7, 11.2])
def test_the_search_leaves_its_first_range_and_refines(target):
    assert minimum(lambda x: abs(x[0] - target), 1, 29) == pytest.approx([target], abs=0.02)


def test_the_search_crosses_a_plateau():
    assert minimum(lambda x: min(1, abs(x[0] + 6.5)), 1, 29) == pytest.approx([-6.5], abs=0.05)


def test_the_search_follows_a_slanted_valley():
    best = minimum(lambda x: (x[0] - 3) ** 2 + 4 * (x[1] - x[0] / 2) ** 2 + x[2] ** 2, 3, 60)
    assert best == pytest.approx([3, 1.5, 0], abs=0.3)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_search_spends_its_budget_on_a_flat_function_too(dimension):
    minimum(lambda x: 1.0, dimension, 100)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_strategy_with_parameters_has_a_search_space_among_them(name):
    known = set(strategy_class(name)._parameter_names())
    searched = {axis.name for axis in SPACES.get(name, ())}
    assert searched <= known and bool(searched) == bool(known - {"memory"})


@pytest.mark.parametrize("name", [name for name in SPACES if SPACES[name]])
def test_every_strategy_gets_the_same_trials_and_beats_or_keeps_its_defaults(name, workload, tried):
    tuning = tune(workload, name, 10)
    assert tuning["trials"] == 10 and tried[0].parameters == {}
    assert {options.seed for options in tried} == {tuning["seed"]} != {OPTIONS.seed}
    results = [Job(workload, options).run() for options in list(tried)]
    assert len(results) >= 9  # The strategy may refuse a combination.
    assert tuning["rounds"] == sum(len(result.history) - 1 for result in results)
    lasts = [result.history[-1] for result in results]
    assert tuning["bytes"] == sum(last["bytes_up"] + last["bytes_down"] for last in lasts)
    scores = [_tuning.score(result, OPTIONS.rounds, False) for result in results]
    assert tuning["chosen"] == tried[np.argmin(scores)].parameters


@pytest.mark.parametrize("name", ["fedavg", "scaffold"])
def test_a_baseline_is_tuned_as_well_as_by_a_fine_grid(name, workload):
    def tail(parameters):
        options = replace(OPTIONS, strategy=name, parameters=parameters, seed=_tuning.SEED_OFFSET)
        rows = Job(workload, options).run().history
        return math.sqrt(rows[-1]["residual"] * rows[-2]["residual"])

    grid = min(tail({"lr": lr}) for lr in np.logspace(-4, 2, 49))
    assert tail(tune(workload, name, 30)["chosen"]) <= 1.05 * grid


@pytest.mark.parametrize("fixed", [{"beta": 7.0}, {"omega": 0.5, "r": 5.0}])
def test_a_fixed_parameter_stays_fixed(fixed, workload, tried):
    tuning = tune(workload, "acfeddr", 8, parameters=fixed)
    assert all(options.parameters.items() >= fixed.items() for options in tried)
    assert len({str(options.parameters) for options in tried}) > 4
    assert not set(tuning["chosen"]) & set(fixed)


def test_a_noisy_trial_does_not_win_by_a_lucky_last_round():
    def score(logs):
        rows = [{"residual": 10.0**log} for log in [0] * 41 + logs]
        return _tuning.score(SimpleNamespace(status="finished", history=rows), 50, False)

    assert score([-2.1] * 10) < score([-1.7, -1.4, -1.3, -1.2, -1.2, -1.5, -2.3, -2.1, -2.3, -3.1])


def test_with_a_tolerance_the_soonest_run_wins(workload, tried):
    chosen = tune(workload, "acfeddr", 8, rounds=40, tol=0.2)["chosen"]
    lengths = [len(Job(workload, options).run().history) for options in list(tried)]
    assert min(lengths) < max(lengths)
    assert lengths[[options.parameters for options in tried].index(chosen)] == min(lengths)


def test_an_svm_is_tuned_by_its_objective_not_its_certificate(tried):
    svm = Workload(replace(OPTIONS, data=replace(SPEC, problem="svm", scale="standard")))
    chosen = tune(svm, "acfeddr", 7, rounds=4)["chosen"]
    lasts = {str(o.parameters): Job(svm, o).run().history[-1] for o in list(tried)}
    assert lasts[str(chosen)]["objective"] == min(last["objective"] for last in lasts.values())


def test_the_printed_values_repeat_the_tuned_run(tmp_path, capsys):
    job = ("breast-cancer", "--partition", "label", "--rounds", 8, "--engine", "local")
    job += ("--strategy", "fedprox", "--scale", "unit-rows")
    assert fedroot("run", *job, "--tune", "--trials", 8, "--out", tmp_path / "tuned") == 0
    [line] = (line for line in capsys.readouterr().err.splitlines() if line.startswith("Tuning"))
    assert "chose lr=" in line and "8 trials on seed 1000 cost" in line
    values = line.partition(" chose ")[2].partition(". ")[0].split(", ")
    settings = [word for value in values for word in ("--set", value)]
    assert fedroot("run", *job, *settings, "--out", tmp_path / "again") == 0
    assert history(tmp_path / "tuned") == history(tmp_path / "again")
    assert record(tmp_path / "tuned")["options"]["seed"] == 0


def test_auto_is_tuned_as_the_strategy_that_it_chooses(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("fedroot.strategies.auto._MOST_UNKNOWNS", 1)
    job = ("breast-cancer", "--problem", "svm", "--rounds", 3, "--engine", "local")
    assert fedroot("run", *job, "--tune", "--trials", 3, "--out", tmp_path) == 0
    err = capsys.readouterr().err
    assert "Tuning AcFedDR" in err and "Chose AcFedDR" in err
    assert fedroot("resume", tmp_path, "--rounds", 5) == 0
