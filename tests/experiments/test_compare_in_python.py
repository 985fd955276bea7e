"""`compare` on a user's own operators and strategies."""

import runpy
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from flwr.serverapp.strategy import FedAdam

from fedroot import Clients, InputError, OperatorError, compare, solve
from fedroot.problems import LeastSquares, federate
from fedroot.server import Job, RunFolder
from fedroot.strategies import AcFedDR, FedAvg, FedOG, FlowerStrategy
from tests.command import fedroot, history
from tests.conftest import ROOT
from tests.experiments.test_report import NASTY, Page

FedDyn = runpy.run_path(str(ROOT / "examples" / "own_strategy.py"))["FedDyn"]
X = np.random.default_rng(0).normal(size=(10, 8, 2)) + 1
LOSSES = federate(LeastSquares, [(rows, rows @ [1, 2] + i) for i, rows in enumerate(X)])
X0, LOCAL = np.zeros(3), {"engine": "local", "rounds": 6}


def run(strategies, operators=LOSSES, **options):
    return compare(operators, X0, strategies, **LOCAL | options)


def test_each_run_is_the_one_that_solve_gives_on_the_same_cohorts():
    strategies = {"mine": FedDyn(0.5), "base": FedAvg(fraction_train=0.3), "adam": FedAdam()}
    found = run(strategies, repeats=3, seed=4, evaluate=lambda x: {"first": x[0]})
    for repeat, seed in enumerate((4, 5, 6)):
        shared = {"fraction_train": 0.3, "seed": seed}
        twins = FedDyn(0.5, **shared), FedAvg(**shared), FlowerStrategy(FedAdam(), **shared)
        for runs, twin in zip(found.results.values(), twins, strict=True):
            np.testing.assert_array_equal(runs[repeat].x, solve(LOSSES, X0, twin, **LOCAL).x)
            assert runs[repeat].cohorts == found.results["mine"][repeat].cohorts
    assert found.table["first"]["mine"] == np.median([r.x[0] for r in found.results["mine"]])
    assert len(found.history) == 3 * 3 * 7 and found.report is None
    assert str(found).split()[:5] == ["strategy", "rounds", "residual", "objective", "first"]
    assert strategies["mine"].options["fraction_train"] == 0.2


@pytest.mark.parametrize(
    ("strategies", "metric"),
    [
        ([AcFedDR(), FedAvg()], True),
        ([AcFedDR(), FedDyn()], False),
        ([AcFedDR(), FedAvg(lr=0.01)], False),
        ([AcFedDR(metric=False), FedOG()], False),
        ([FedAvg(metric=True), AcFedDR(beta=1.0)], True),
    ],
)
def test_the_metric_goes_to_all_or_to_none(strategies, metric):
    results = run(strategies, rounds=1).results.values()
    assert [bool(runs[0].parameters.get("metric")) for runs in results] == [metric] * 2


def test_every_kind_of_strategy_gets_the_same_number_of_trials(monkeypatch):
    tried, plain = [], Job.run
    monkeypatch.setattr(Job, "run", lambda job: tried.append(job.options) or plain(job))
    adam, lazy = FedAdam(fraction_train=0.2), Clients(10, LOSSES.__getitem__)
    found = run(
        [FedDyn(), FedAvg(), adam, FedOG(lam=0.1, eta=0.1, gamma=0.5)], lazy, tune=True, trials=9
    )
    searched = {}
    for options in tried:
        if options.seed:
            searched.setdefault(options.strategy, []).append(set(options.changed))
    assert {name: (len(each), each[-1]) for name, each in searched.items()} == {
        "feddyn": (9, {"alpha"}),
        "fedavg": (9, {"lr"}),
        "FedAdam": (9, {"lr", "eta"}),
    }
    assert "no free parameter to search: FedOG" in str(found)
    assert adam.eta == FedAdam().eta != found.tuned["FedAdam"]["eta"]
    again = FedAdam(
        eta=found.tuned["FedAdam"]["eta"], eta_l=found.tuned["FedAdam"]["lr"], fraction_train=0.2
    )
    np.testing.assert_array_equal(
        found.results["FedAdam"][0].x, solve(LOSSES, X0, again, **LOCAL).x
    )


def test_ctrl_c_returns_the_runs_so_far_and_a_second_start_does_the_rest(tmp_path, no_plots):
    def call(callback, **options):
        strategies = {"a": AcFedDR(), "b/../c": FedDyn()}
        return run(strategies, repeats=2, tune=True, trials=4, callback=callback, **options)

    def watch(row, x):
        seen.append((row["strategy"], row["seed"], row["round"]))
        if seen == [*seen[:-1], ("b/../c", 0, 2)] and interrupt:
            signal.raise_signal(signal.SIGINT)
        if seen[-1] == ("a", 1, 3):
            raise StopIteration

    seen, interrupt = [], False
    whole, once = call(watch), list(seen)
    seen, interrupt = [], True
    part = call(watch, out=tmp_path, resume=True)
    assert [r.status for runs in part.results.values() for r in runs] == [
        "finished",
        "stopped",
        "interrupted",
    ]
    rest = call(watch, out=tmp_path, resume=True)
    assert seen == once and rest.tuned == whole.tuned
    assert rest.history.drop(columns="seconds").equals(whole.history.drop(columns="seconds"))
    with pytest.raises(InputError, match="tuned with 4 trials"):
        run({"a": AcFedDR()}, out=tmp_path, resume=True)
    with pytest.raises(InputError, match="resume=True"):
        call(None, out=tmp_path)


def test_the_report_plots_what_evaluate_returns_and_keeps_names_as_text(tmp_path):
    out = tmp_path / "out"
    found = run({NASTY: FedAvg(), "plots": FedDyn()}, evaluate=lambda x: {NASTY: x[0]}, out=out)
    page = Page(found.report)
    assert ("alt", f"{NASTY} against rounds") in page.attributes and "script" not in page.tags
    assert f"{NASTY} (FedAvg)" in page.texts and "plots (FedDyn)" in page.texts
    assert len(list(out.glob("plots/column-*.png"))) == 1 and list(tmp_path.iterdir()) == [out]
    cell = found._repr_html_()
    assert cell.count("<img") == page.tags.count("img") and "<script" not in cell
    assert cell.startswith("<style>.fedroot-report {") and "<body" not in cell


def test_one_failure_leaves_the_other_runs_and_all_failing_is_an_error():
    class Broken(FedAvg):
        def begin(self, x0, federation):
            raise OperatorError("It broke.")

    with pytest.warns(UserWarning, match="It broke"):
        found = run({"bad": Broken(), "good": FedAvg()})
    assert [runs[0].status for runs in found.results.values()] == ["failed", "finished"]
    assert "It broke" in str(found)
    with pytest.raises(OperatorError, match="ZeroDivisionError"):
        run([FedAvg(), AcFedDR()], [lambda x: 1 / 0])


@pytest.mark.parametrize(
    ("strategies", "options", "words"),
    [
        ([FedAvg()], {"repeat": 3}, "Did you mean repeats"),
        ([FedAvg()], {"trials": 3}, "Add tune=True"),
        ([FedAvg()], {"tune": {"fedavg": ["lrr"]}}, "Did you mean lr"),
        ([FedAvg(), FedAvg(lr=1)], {}, "Two strategies are called"),
        (FedAvg(), {}, "must be a dict"),
        ([FedAvg(fraction_train=0.5), FedOG(fraction_train=0.2)], {}, "same_cohorts=False"),
        ([FedAvg(seed=1)], {"seed": 2}, "seed is 2 for compare"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(strategies, options, words, tmp_path):
    with pytest.raises(InputError, match=words):
        run(strategies, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_the_command_line_resumes_and_extends_a_comparison(tmp_path, no_plots, capsys):
    def command(out, *more):
        fixed = "diabetes", "--engine", "local", "--clients", 5, "--strategies", "fedavg,fedadam"
        return fedroot("compare", *fixed, "--out", tmp_path / out, *more)

    assert command("whole", "--rounds", 5, "--repeats", 2) == command("parts", "--rounds", 2) == 0
    assert command("parts", "--rounds", 5, "--l2", 1, "--resume") == 2
    assert "has l2=None, not 1.0" in capsys.readouterr().err
    assert command("parts", "--rounds", 5, "--repeats", 2, "--resume") == 0
    for name in ("fedavg", "fedadam", "fedadam/seed-1"):
        assert history(tmp_path / "parts" / name) == history(tmp_path / "whole" / name)


@pytest.mark.slow
def test_the_papers_experiment_survives_a_kill(tmp_path, monkeypatch, no_plots):
    script = ROOT / "examples" / "paper_experiment.py"
    with subprocess.Popen([sys.executable, script], cwd=tmp_path) as process:
        while len(RunFolder(tmp_path / "runs/paper/fedavg/seed-1").read_history()) < 5:
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    histories = []
    for folder in (tmp_path, tmp_path / "whole"):
        folder.mkdir(exist_ok=True)
        monkeypatch.chdir(folder)
        histories.append(runpy.run_path(str(script))["comparison"].history.drop(columns="seconds"))
    assert histories[0].equals(histories[1])
