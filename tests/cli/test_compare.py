"""`fedroot compare` as a user meets it."""

import signal
import subprocess
import time

import numpy as np
import pytest

from fedroot._errors import OperatorError
from fedroot.server._storage.folder import RunFolder
from fedroot.strategies.fedog import FedOGRule
from tests.command import fedroot, history, record, spawn

SMALL = ("breast-cancer", "--clients", 5, "--fraction", 0.4, "--rounds", 8, "--engine", "local")
BLOW_UP = ("--set", "fedog.lam=1", "--set", "fedog.eta=1e4", "--set", "fedog.gamma=0.5")


def compare(out, *more):
    return fedroot("compare", *SMALL, "--out", out, *more)


def table(capsys):
    return [line.split() for line in capsys.readouterr().out.splitlines()]


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_default_comparison(tmp_path, capsys):
    assert compare(tmp_path) == 0
    out, err = capsys.readouterr()
    heading, *lines = (line.split() for line in out.splitlines())
    assert " ".join(heading) == "strategy rounds residual objective accuracy bytes seconds"
    assert [line[0] for line in lines] == ["fedog", "acfeddr", "fedavg", "newton"]
    for name, rounds, residual, objective, accuracy, size, unit, _ in lines:
        last = {key: float(value) for key, value in history(tmp_path / name)[-1].items()}
        assert int(rounds) == last["round"] == 8
        assert float(residual) == pytest.approx(last["residual"], rel=5e-3)
        assert float(objective) == pytest.approx(last["objective"], rel=1e-5)
        assert float(accuracy[:-1]) == pytest.approx(100 * last["accuracy"], abs=5e-3)
        sent = float(size) * {"kB": 1e3, "MB": 1e6}[unit]
        assert sent == pytest.approx(last["bytes_up"] + last["bytes_down"], rel=5e-3)
        assert f"{name}: round 8/8" in err
    assert f"Report: {tmp_path / 'report.html'}" in err
    assert record(tmp_path / "fedog")["message"] not in err  # The table says how far it got.
    assert len(list((tmp_path / "plots").iterdir())) == 10


def test_a_compared_run_equals_the_same_run_alone(tmp_path, no_plots):
    assert compare(tmp_path / "c", "--strategies", "acfeddr,scaffold", "--dropout", 0.2) == 0
    # AcFedDR runs in the shared metric, so the comparison gives it to SCAFFOLD too.
    alone = (
        "--strategy",
        "scaffold",
        "--set",
        "metric=auto",
        "--dropout",
        0.2,
        "--out",
        tmp_path / "alone",
    )
    assert fedroot("run", *SMALL, *alone) == 0
    assert history(tmp_path / "c" / "scaffold") == history(tmp_path / "alone")


@pytest.mark.slow
def test_one_ray_serves_all_runs_with_the_local_numbers(tmp_path, no_plots, monkeypatch):
    import ray

    starts, start = [], ray.init
    monkeypatch.setattr(ray, "init", lambda *a, **k: starts.append(1) or start(*a, **k))
    more = ("--strategies", "fedog,newton", "--repeats", 2, "--tune", "--trials", 2)
    assert compare(tmp_path / "ray", *more, "--engine", "ray") == 0
    assert compare(tmp_path / "local", *more) == 0
    assert starts == [1] and not ray.is_initialized()
    for run in ("fedog", "fedog/seed-1", "newton/seed-1"):
        ours, local = (np.load(tmp_path / side / run / "solution.npy") for side in ("ray", "local"))
        np.testing.assert_allclose(ours, local, atol=1e-10)


def test_repeats_give_the_median_and_the_range(tmp_path, capsys, no_plots):
    assert compare(tmp_path, "--strategies", "fedavg", "--repeats", 3, "--seed", 4) == 0
    runs = [tmp_path / "fedavg" / name for name in ("", "seed-5", "seed-6")]
    assert [record(run)["options"]["seed"] for run in runs] == [4, 5, 6]
    low, middle, high = sorted(float(history(run)[-1]["residual"]) for run in runs)
    assert low < middle < high
    expected = {"fedavg": middle, "min": low, "max": high}
    assert {line[0]: line[2] for line in table(capsys)[1:]} == {
        name: f"{value:.2e}" for name, value in expected.items()
    }


def test_the_others_finish_when_one_diverges(tmp_path, capsys, no_plots):
    assert compare(tmp_path, "--strategies", "fedog,acfeddr", *BLOW_UP) == 3
    out, err = capsys.readouterr()
    assert out.splitlines()[1].split()[2] == "diverged" and "Lower eta" in err
    assert record(tmp_path / "fedog")["status"] == "diverged" and history(tmp_path / "fedog")
    assert record(tmp_path / "acfeddr")["status"] == "finished"


@pytest.mark.parametrize("more", [(), ("--tune", "--trials", 2)])
def test_the_others_finish_when_one_fails(more, tmp_path, capsys, no_plots, monkeypatch):
    def fail(*_):
        raise OperatorError("Client 3 raised ZeroDivisionError.")

    monkeypatch.setattr(FedOGRule, "update", fail)
    assert compare(tmp_path, "--strategies", "fedog,acfeddr", *more) == 2
    assert "FedOG: failed after round 0. Client 3 raised" in capsys.readouterr().err
    assert record(tmp_path / "acfeddr")["status"] == "finished"


def test_a_default_that_cannot_run_is_left_out(tmp_path, capsys, no_plots):
    assert compare(tmp_path, "--problem", "svm") == 0
    out, err = capsys.readouterr()
    assert "certificate" in out and "residual" not in out
    assert "Left out fedog. FedOG needs single-valued" in err
    assert not (tmp_path / "fedog").exists() and (tmp_path / "acfeddr").exists()
    assert "FedOG was left out." in (tmp_path / "report.html").read_text()


def test_newton_is_no_default_where_its_jacobians_are_large(tmp_path, capsys, no_plots):
    wide = tmp_path / "wide.svm"
    wide.write_text("".join(f"{i % 2} {1 + i % 2}:1 {2500 + i}:1\n" for i in range(20)))
    assert fedroot("compare", wide, *SMALL[1:], "--rounds", 1, "--out", tmp_path / "c") == 0
    assert "Left out newton. 2,520 unknowns are too many" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (("--strategies", "fedog,acfedr"), "Did you mean acfeddr?"),
        (("--strategies", " , "), "--strategies is empty"),
        (("--strategies", "acfeddr,fedog", "--problem", "svm"), "FedOG needs single-valued"),
        (("--problem", "svm", "--set", "fedog.eta=1"), "FedOG needs single-valued"),
        (("--set", "scaffold.lr=1"), "scaffold is not among"),
        (("--repeats", 0), "--repeats must be"),
        (("--repeats", 10**12), "--repeats must be"),
        (("--trials", 5), "Add --tune"),
        (("--tune", "--trials", 1), "--trials must be"),
        (("--min-replies", 3), "a cohort has only 2"),
        (("--engine", "spark"), "must be ray or local"),
        (("--clients", 1000), "1,000|1000"),
    ],
)
def test_bad_input_is_refused_before_an_engine_starts(more, words, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(
        "fedroot.server._jobs.assembly.open_engine", lambda *_: pytest.fail("an engine started")
    )
    assert compare(tmp_path / "c", *more) == 2
    out, err = capsys.readouterr()
    assert any(word in err.splitlines()[-1] for word in words.split("|"))
    assert not out and "Left out" not in err and not (tmp_path / "c").exists()


@pytest.mark.parametrize("taken", ["report.html", "fedavg", "plots", "newton/seed-1/history.csv"])
def test_a_file_in_the_way_is_named_before_any_run(taken, tmp_path, capsys):
    (tmp_path / taken).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / taken).write_text("mine")
    assert compare(tmp_path, "--repeats", 2) == 2
    assert taken.split("/")[-1] in capsys.readouterr().err
    assert files(tmp_path) == {tmp_path / taken: b"mine"}


def test_overwrite_replaces_the_comparison_and_nothing_else(tmp_path, capsys):
    assert compare(tmp_path, "--strategies", "fedog,fedavg", "--repeats", 2) == 0
    assert fedroot("run", *SMALL, "--strategy", "scaffold", "--out", tmp_path / "scaffold") == 0
    mine = ["plots/mine.png", "weights.csv", "fedavg/notes.txt", "fedog/checkpoints/mine.ckpt"]
    for name in mine:
        (tmp_path / name).write_text("mine")
    before = files(tmp_path)
    assert compare(tmp_path, "--strategies", "acfeddr") == 2
    assert compare(tmp_path, "--overwrite", "--clients", 1000) == 2
    with RunFolder(tmp_path / "fedavg").locked():
        assert compare(tmp_path, "--overwrite") == 2
    assert files(tmp_path) == before

    capsys.readouterr()
    assert compare(tmp_path, "--strategies", "fedog", "--overwrite") == 0
    assert [line[0] for line in table(capsys)] == ["strategy", "fedog"]
    page = (tmp_path / "report.html").read_text()
    assert "FedAvg" not in page and "Scaffold" not in page and "seeds" not in page
    assert all((tmp_path / name).read_text() == "mine" for name in mine)
    assert files(tmp_path / "scaffold").items() <= before.items() and files(tmp_path / "scaffold")
    assert [path.name for path in (tmp_path / "fedavg").iterdir()] == ["notes.txt"]
    assert not (tmp_path / "fedog" / "seed-1").exists()


def test_a_comparison_replaces_a_single_run_only_when_asked(tmp_path, capsys, no_plots):
    assert fedroot("run", *SMALL, "--out", tmp_path) == 0
    assert compare(tmp_path, "--strategies", "fedog") == 2
    assert compare(tmp_path, "--strategies", "fedog", "--overwrite") == 0
    assert {path.name for path in tmp_path.iterdir()} == {"fedog", "plots", "report.html"}


@pytest.mark.parametrize("run", ["fedog", "fedog/seed-1"])
def test_resuming_one_run_updates_the_comparisons_report(run, tmp_path, no_plots, monkeypatch):
    assert compare(tmp_path, "--strategies", "fedog,newton", "--repeats", 2) == 0
    monkeypatch.chdir(tmp_path / run)
    assert fedroot("resume", ".", "--rounds", 23) == 0
    page = (tmp_path / "report.html").read_text()
    assert "8 to 23" in page and "fedroot resume . --rounds 23" in page and "FedNewton" in page
    assert not (tmp_path / run / "report.html").exists()


def test_ctrl_c_leaves_readable_runs_and_a_report(tmp_path):
    endless = ("--strategies", "newton,fedavg,fedog", "--rounds", 10**6, "--tol", 1e-9)
    process = spawn("compare", *SMALL, *endless, "--out", tmp_path, stderr=subprocess.PIPE)
    try:
        while len(RunFolder(tmp_path / "fedavg").read_history()) < 3:
            assert process.poll() is None
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        err = process.communicate(timeout=120)[1].decode()
    finally:
        process.kill()
    assert process.returncode == 130
    assert f"fedroot resume {tmp_path / 'fedavg'}" in err and "1 of 3 runs not begun" in err
    assert record(tmp_path / "newton")["status"] == "converged"
    assert record(tmp_path / "fedavg")["status"] == "interrupted"
    page = (tmp_path / "report.html").read_text()
    assert "FedAvg: interrupted after round" in page and "FedOG was not run." in page


def test_ctrl_c_in_the_first_search_keeps_the_old_comparison(tmp_path, no_plots, monkeypatch):
    assert compare(tmp_path, "--strategies", "fedavg") == 0
    before = files(tmp_path)
    monkeypatch.setattr(FedOGRule, "update", lambda *_: signal.raise_signal(signal.SIGINT))
    assert compare(tmp_path, "--tune", "--overwrite") == 130
    assert files(tmp_path) == before


def test_run_says_why_and_prints_each_clients_held_out_score(tmp_path, capsys, no_plots):
    assert fedroot("run", *SMALL, "--test-fraction", 0.3, "--out", tmp_path) == 0
    out, err = capsys.readouterr()
    assert record(tmp_path)["reason"] in err.splitlines() and "Chose FedNewton" in err
    scores = record(tmp_path)["held_out"]
    expected = {"all": {"rows": scores["rows"], **scores["overall"]}} | scores["clients"]
    assert [line.split() for line in out.splitlines()[4:10]] == [
        [name, str(own["rows"]), f"{own['accuracy']:.2%}"] for name, own in expected.items()
    ]
