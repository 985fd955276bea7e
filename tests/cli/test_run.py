import os
import subprocess
import sys

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

from tests.command import fedroot, history, record

LOCAL = ("run", "breast-cancer", "--engine", "local")


def test_the_folder_holds_the_pooled_answer(tmp_path):
    assert fedroot(*LOCAL, "--tol", 1e-10, "--out", tmp_path) == 0
    X, y = load_breast_cancer(return_X_y=True)
    pooled = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(scale(X), y)
    # The positive class is the larger label, whichever way the loader spells the two.
    sign = 1 if record(tmp_path)["classes"][1] in (1, "1", "benign") else -1
    expected = sign * np.append(pooled.coef_, pooled.intercept_)
    assert np.load(tmp_path / "solution.npy") == pytest.approx(expected, abs=1e-6)
    saved, rows = record(tmp_path), history(tmp_path, without=())
    assert (saved["format"], saved["status"], saved["strategy"]) == (2, "converged", "newton")
    assert saved["model"]["l2"] == 1 / 569 and "flwr" in saved["versions"]
    assert list(rows[0])[:6] == [
        "round",
        "residual",
        "objective",
        "bytes_up",
        "bytes_down",
        "seconds",
    ]
    for column in ("round", "bytes_up", "bytes_down", "seconds"):
        assert (np.diff([float(row[column]) for row in rows]) > 0).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.csv", "missing.csv"),
        ("breast-cancer --clients 600", "569"),
        ("breast-cancer --clients many", "--clients"),
        ("breast-cancer --cleints 3", "--clients"),
        ("breast-cancer --strategy fedogg", "Did you mean fedog"),
        ("breast-cancer --strategy fedog --set beta=1", "eta"),
        ("breast-cancer --strategy fedog --set eta=fast", "eta must be"),
        ("breast-cancer --strategy fedog --set eta", "KEY=VALUE"),
        ("breast-cancer --strategy fedog --set acfeddr.r=4", "acfeddr is not among"),
        ("breast-cancer --set eta=1", "--strategy"),
        ("breast-cancer --fraction 0", "--fraction"),
        ("breast-cancer --l2 nan", "--l2"),
        ("breast-cancer --rounds -1", "rounds"),
        ("breast-cancer --dropout 1", "dropout"),
        ("breast-cancer --engine spark", "ray or local"),
        ("breast-cancer --sampling cyclic", "shuffle"),
        ("breast-cancer --min-replies 5", "cohort has only 2"),
        ("breast-cancer --problem svm --strategy fedog", "set-valued"),
    ],
)
def test_bad_input_gets_a_short_message_before_ray_starts(
    arguments, cause, tmp_path, capsys, monkeypatch
):
    monkeypatch.setitem(sys.modules, "fedroot.server._engines.ray", None)
    assert fedroot("run", *arguments.split(), "--out", tmp_path / "run") == 2
    out, err = capsys.readouterr()
    message = err[err.index("Error: ") :]
    assert cause in message and len(message.splitlines()) <= 2 and not out
    assert not (tmp_path / "run").exists()


def test_a_run_is_replaced_only_when_asked_and_other_files_stay(tmp_path, capsys):
    (tmp_path / "notes.txt").write_text("mine")
    assert fedroot(*LOCAL, "--rounds", 3, "--out", tmp_path) == 0
    assert fedroot(*LOCAL, "--rounds", 2, "--out", tmp_path) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert fedroot(*LOCAL, "--clients", 999, "--out", tmp_path, "--overwrite") == 2
    assert len(history(tmp_path)) == 4
    assert fedroot(*LOCAL, "--rounds", 2, "--out", tmp_path, "--overwrite") == 0
    assert len(history(tmp_path)) == 3 and (tmp_path / "notes.txt").read_text() == "mine"
    assert fedroot(*LOCAL, "--out", tmp_path / "notes.txt" / "run") == 2


def test_a_run_that_blows_up_keeps_its_history(tmp_path, capsys):
    assert fedroot(*LOCAL, "--strategy", "fedog", "--set", "eta=500", "--out", tmp_path) == 3
    assert "Lower eta" in capsys.readouterr().err
    assert record(tmp_path)["status"] == "diverged" and len(history(tmp_path)) > 2
    assert not (tmp_path / "solution.npy").exists()


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "fedroot", "--help"],
        capture_output=True,
        text=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and "compare" in done.stdout
    assert not imported & {"ray", "torch", "sklearn", "flwr", "matplotlib", "pandas", "scipy"}


def test_a_group_without_a_command_shows_its_help_and_no_empty_error(capsys):
    fedroot("deploy")
    out, err = capsys.readouterr()
    assert "rehearse" in out and not err


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a full device")
def test_output_to_a_full_disk_gets_a_message_and_the_run_stays(tmp_path):
    command = [sys.executable, "-m", "fedroot", *LOCAL, "--rounds", "1", "--out", tmp_path]
    with open("/dev/full", "w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode and "Error: [Errno 28]" in done.stderr
    assert "Traceback" not in done.stderr and (tmp_path / "report.html").exists()
