"""`fedroot reproduce`, at a size smaller than --quick."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread

from fedroot.experiments._figures import catalogue, runner, sources, tuning
from fedroot.experiments._figures.plan import Contender, Figure, Panel, Problem
from tests.command import fedroot

METHODS = {
    1: {"OG", "RCOG"},
    2: {"RCFA", "SBOE", "ARCOG"},
    3: {"OG", "RCOG"},
    4: {"SBOE", "ARCOG"},
    5: {"OG", "RCOG", "ARCOG"},
    6: {"FedAvg", "FedOG", "AcFedDR"},
}
real_figure = catalogue.figure


def reproduce(*arguments):
    return fedroot("reproduce", *arguments)


def curves(path):
    found = {}
    with path.open(newline="") as file:
        rows = csv.reader(file)
        assert next(rows) == ["panel", "method", "step", "residual"]
        for panel, method, step, residual in rows:
            found.setdefault((panel, method), {})[int(step)] = float(residual)
    return found


@pytest.fixture
def tiny(monkeypatch):
    monkeypatch.setattr(catalogue, "figure", lambda n, size, count: real_figure(n, "tiny", count))


def test_all_writes_every_figure(tiny, tmp_path, capsys):
    assert reproduce("all", "--out", tmp_path) == 0
    for number, methods in METHODS.items():
        found = curves(tmp_path / f"figure-{number}.csv")
        assert {method.split()[0] for _, method in found} == methods
        assert all(curve[0] == 1 and min(curve.values()) < 1 for curve in found.values())
        assert imread(tmp_path / f"figure-{number}.png")[..., :3].std() > 0.05
    assert len({panel for panel, _ in found}) == 3
    assert "breast-cancer stands in for w7a and a9a" in capsys.readouterr().err


def test_quick_arcog_reaches_1e_12_in_figure_2():
    plan, stored = real_figure(2, "quick"), tuning.stored(2)["parameters"]
    for panel in plan.panels:
        instance = panel.problem.build(0)
        for contender in (c for c in panel.contenders if c.label.startswith("ARCOG")):
            parameters = stored[panel.tuned_on.name][contender.label]
            residuals = contender.run(instance, parameters, panel.problem.steps, 0)
            assert len(residuals) == 201 and residuals[-1] < 1e-12


@pytest.mark.parametrize("at_hand", [True, False])
@pytest.mark.parametrize("size", ["full", "quick"])
@pytest.mark.parametrize("number", METHODS)
def test_every_curve_has_stored_parameters_and_their_command(number, size, at_hand, monkeypatch):
    monkeypatch.setattr(sources, "at_hand", lambda *names: at_hand)
    plan, stored = real_figure(number, size), tuning.stored(number)
    for panel in plan.panels:
        name = panel.tuned_on.name
        assert f"fedroot reproduce {number}" in stored["commands"][name]
        for contender in panel.contenders:
            expected = contender.parameters(**contender.start)
            assert stored["parameters"][name][contender.label].keys() == expected.keys()
    stands_in = number > 4 and size == "quick" and not at_hand
    assert any("stands in" in note for note in plan.notes) == stands_in


def test_the_search_finds_a_stored_value_again():
    panel = real_figure(1, "full").panels[0]
    problem, (og, *_) = panel.tuned_on, panel.contenders
    instances = {seed: problem.build(seed) for seed in (tuning.SEED, tuning.SEED + 1)}
    found = tuning.search(og, problem, instances.get, lambda: None)
    assert found == pytest.approx(tuning.stored(1)["parameters"][problem.name]["OG"], rel=0.05)


@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_figure(tiny, tmp_path, monkeypatch, capsys):
    from fedroot import coordinate

    assert reproduce(4, "--instances", 3, "--out", tmp_path / "whole") == 0
    calls, solve = [], coordinate.solve

    def interrupted(*arguments, **options):
        calls.append(options["seed"])
        if len(calls) == 4:
            raise KeyboardInterrupt
        return solve(*arguments, **options)

    monkeypatch.setattr(coordinate, "solve", interrupted)
    assert reproduce(4, "--instances", 3, "--out", tmp_path) == 130
    assert "repeat the command" in capsys.readouterr().err
    assert reproduce(4, "--instances", 3, "--out", tmp_path) == 0
    assert calls == [0, 0, 1, 1, 1, 2, 2]
    assert curves(tmp_path / "figure-4.csv") == curves(tmp_path / "whole" / "figure-4.csv")

    part = next((tmp_path / "figure-4-parts").iterdir())
    part.write_text('{"format": 1, "val')
    assert reproduce(4, "--instances", 3, "--out", tmp_path) == 0
    assert len(calls) == 8
    part.write_text('{"format": 2}')
    assert reproduce(4, "--instances", 3, "--out", tmp_path) == 2
    assert "newer fedroot" in capsys.readouterr().err


def toy_figure(calls):
    """Residuals fall fastest at a = 3 and b = 1/5. Seed 1 diverges for the second method."""

    def run(instance, parameters, steps, seed):
        calls.append((tuple(parameters), seed))
        if seed == 1 and "b" in parameters:
            return np.array([1.0, 1e13])
        miss = np.log(parameters["a"] / 3) ** 2 + np.log(5 * parameters.get("b", 0.2)) ** 2
        return np.exp(-np.array(steps) / (1 + miss))

    contenders = [
        Contender("OG", {"a": 1}, dict, run),
        Contender("RCOG", {"a": 1, "b": 1}, dict, run),
    ]
    problem = Problem("toy", lambda seed: None, range(10), instances=1)
    return Figure(1, "Toy", "x", "y", [Panel(replace(problem, instances=2), problem, contenders)])


def test_tuning_is_even_handed_and_divergence_is_shown(tmp_path):
    calls = []
    runner.reproduce(toy_figure(calls), tmp_path, tune=True, progress=lambda *_: None)
    assert calls.count((("a",), tuning.SEED)) == tuning.TRIALS
    assert calls.count((("a", "b"), tuning.SEED)) == tuning.TRIALS
    one, two = json.loads((tmp_path / "figure-1.json").read_text())["curves"]
    assert one["parameters"] == pytest.approx({"a": 3}, rel=0.02)
    assert two["parameters"] == pytest.approx({"a": 3, "b": 0.2}, rel=0.05)
    assert (one["diverged"], two["diverged"]) == (0, 1)
    assert curves(tmp_path / "figure-1.csv")["toy", "RCOG"][9] == np.inf


def test_bad_input_is_status_2(tiny, tmp_path, capsys):
    assert reproduce(7, "--out", tmp_path / "out") == 2
    assert "1 to 6" in capsys.readouterr().err and not (tmp_path / "out").exists()
    assert reproduce(1, "--instances", 0, "--out", tmp_path) == 2
    (tmp_path / "file").touch()
    assert reproduce(1, "--out", tmp_path / "file") == 2
    assert "--out" in capsys.readouterr().err
    (tmp_path / "figure-4.csv").mkdir()
    assert reproduce(4, "--out", tmp_path) == 2
    assert "Cannot write" in capsys.readouterr().err
