import errno
import json
import os
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from fedroot._algorithms import ALGORITHMS
from fedroot.server._jobs import assembly
from fedroot.server._run.loop import Run
from fedroot.server._storage import checkpoints
from fedroot.server._storage.folder import RunFolder
from tests.command import fedroot, history, record, spawn


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    """rows.svm in the working directory. The report is not the subject here."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 4))
    y = X @ [1, -1, 0, 2] + rng.normal(size=120) > 0
    dump_svmlight_file(X, y, str(tmp_path / "rows.svm"), zero_based=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fedroot.experiments._report.files.write_report", lambda folder: folder)


def command(out, rounds, strategy="acfeddr"):
    fixed = [
        "run",
        "rows.svm",
        "--engine",
        "local",
        "--partition",
        "label",
        "--l1",
        "0.01",
        "--dropout",
        "0.2",
    ]
    return *fixed, "--strategy", strategy, "--rounds", rounds, "--out", out


def assert_same_run(one, other):
    assert history(one) == history(other)
    np.testing.assert_array_equal(np.load(one / "solution.npy"), np.load(other / "solution.npy"))
    assert record(one)["status"] == "finished"


def wait_for_round(folder, number, process):
    while len(RunFolder(folder).read_history()) <= number:
        assert process.poll() is None
        time.sleep(0.01)


@pytest.mark.parametrize("strategy", ALGORITHMS)
def test_an_extended_run_equals_one_that_never_stopped(strategy, tmp_path, monkeypatch):
    assert fedroot(*command("whole", 45, strategy)) == 0
    assert fedroot(*command("parts", 7, strategy)) == 0
    monkeypatch.chdir(tmp_path / "parts")
    for rounds in (8, 31, 45):
        assert fedroot("resume", ".", "--rounds", rounds) == 0
    assert_same_run(tmp_path / "parts", tmp_path / "whole")


@pytest.mark.slow
def test_kill_and_ctrl_c_then_resume(tmp_path):
    folder, rounds = tmp_path / "parts", 4000
    with spawn(*command(folder, rounds)) as process:
        wait_for_round(folder, 5, process)
        assert fedroot("resume", folder) == 2, "the folder is in use"
        process.kill()
    reached = len(history(folder))
    with spawn("resume", folder, stderr=subprocess.PIPE, text=True) as process:
        wait_for_round(folder, reached + 50, process)
        process.send_signal(signal.SIGINT)
        assert "fedroot resume" in process.stderr.read()
    assert process.returncode == 130 and record(folder)["status"] == "interrupted"
    assert np.load(folder / "solution.npy").shape == (5,)
    with spawn("resume", folder) as process:
        wait_for_round(folder, len(history(folder)) + 100, process)
        process.kill()
    assert len(history(folder)) < rounds
    assert fedroot("resume", folder) == 0
    assert fedroot(*command("whole", rounds)) == 0
    assert_same_run(folder, tmp_path / "whole")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_death_at_every_write_then_resume(tmp_path):
    """Die as by kill -9 just before each file is renamed into place, with a checkpoint a round."""
    from fedroot.server._storage.recorder import Recorder

    assert fedroot(*command("whole", 3)) == 0
    for fatal in range(2, 100):
        if (child := os.fork()) == 0:
            try:
                renames, rename = iter(range(1, 100)), os.replace
                os.replace = lambda *a: os._exit(9) if next(renames) == fatal else rename(*a)  # noqa: B023
                Recorder.__init__.__kwdefaults__["interval"] = 0
                fedroot(*command(f"run{fatal}", 3))
            finally:
                os._exit(0)
        if os.waitpid(child, 0)[1] == 0:
            break
        assert fedroot("resume", f"run{fatal}") == 0
        assert_same_run(tmp_path / f"run{fatal}", tmp_path / "whole")
    assert 12 < fatal < 99


def test_a_full_disk_loses_no_checkpoint(tmp_path, monkeypatch, capsys):
    assert fedroot(*command("whole", 20)) == fedroot(*command("parts", 10)) == 0
    fsync = os.fsync

    def full(descriptor):
        if list(tmp_path.glob("parts/checkpoints/.*")):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert fedroot("resume", "parts", "--rounds", 20) == 2
    assert "No space left" in capsys.readouterr().err
    assert os.listdir("parts/checkpoints") == ["round-0000000010.ckpt"]
    monkeypatch.setattr(os, "fsync", fsync)
    assert fedroot("resume", "parts") == 0
    assert_same_run(tmp_path / "parts", tmp_path / "whole")


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-9], lambda b: b[:-1] + bytes([b[-1] ^ 1]), lambda b: b""]
)
def test_a_damaged_checkpoint_is_named_and_the_earlier_one_still_works(damage, tmp_path, capsys):
    assert fedroot(*command("whole", 20)) == fedroot(*command("parts", 5)) == 0
    assert fedroot("resume", "parts", "--rounds", 10) == 0
    earlier, newest = checkpoints.saved(tmp_path / "parts")
    newest.write_bytes(damage(newest.read_bytes()))
    assert fedroot("resume", "parts", "--rounds", 20) == 2
    message = capsys.readouterr().err
    assert f"{newest.name} is damaged" in message and earlier.name in message
    newest.unlink()
    assert fedroot("resume", "parts", "--rounds", 20) == 0
    assert_same_run(tmp_path / "parts", tmp_path / "whole")


def test_what_cannot_be_resumed_is_refused_untouched(tmp_path, capsys):
    assert fedroot(*command("run", 5)) == 0
    before = record(tmp_path / "run"), history(tmp_path / "run")

    def refused(*arguments):
        assert fedroot("resume", *arguments) == 2
        return capsys.readouterr().err

    assert "already at round 5" in refused("run", "--rounds", 3)
    assert "holds no run" in refused("nowhere")
    with open("rows.svm", "a") as file:
        file.write("1 1:0.5\n")
    assert "has changed" in refused("run", "--rounds", 9)
    assert (record(tmp_path / "run"), history(tmp_path / "run")) == before
    (tmp_path / "run" / "run.json").write_text('{"format": 3}')
    assert "Upgrade fedroot" in refused("run")


@pytest.mark.parametrize("strategy", ["acfeddr", "newton", "scaffold"])
def test_freeing_superseded_states_changes_no_result(strategy, tmp_path, monkeypatch):
    assert fedroot(*command("whole", 30, strategy)) == 0
    monkeypatch.setattr("fedroot.server._jobs.assembly._LARGE", 0)
    assert fedroot(*command("parts", 11, strategy)) == 0
    assert fedroot("resume", "parts", "--rounds", 30) == 0
    assert_same_run(tmp_path / "parts", tmp_path / "whole")


@pytest.mark.parametrize("key", ["options", "directory", "fingerprint", "status", "last"])
def test_a_record_that_lacks_a_part_is_named(key, tmp_path, capsys):
    assert fedroot(*command("run", 2)) == 0
    whole = record(tmp_path / "run")
    damaged = whole | {key: {}} if key == "last" else {k: whole[k] for k in whole.keys() - {key}}
    (tmp_path / "run" / "run.json").write_text(json.dumps(damaged))
    assert fedroot("resume", "run") == 2
    assert "run.json is damaged" in capsys.readouterr().err


def test_a_run_without_checkpoints_is_repeated_but_never_shortened(tmp_path, capsys):
    assert fedroot(*command("whole", 9)) == fedroot(*command("parts", 6)) == 0
    shutil.rmtree("parts/checkpoints")
    assert fedroot("resume", "parts", "--rounds", 3) == 2
    assert "already at round 6" in capsys.readouterr().err
    assert len(history(tmp_path / "parts")) == 7
    assert fedroot("resume", "parts", "--rounds", 9) == 0
    assert_same_run(tmp_path / "parts", tmp_path / "whole")


def test_more_rounds_for_a_converged_run_point_to_the_tolerance(tmp_path, capsys):
    assert fedroot(*command("run", 100, "newton"), "--tol", 0.01) == 0
    assert fedroot("resume", "run", "--rounds", 200) == 0
    assert "reached its --tol of 0.01" in capsys.readouterr().err
    assert fedroot("resume", "run", "--tol", 1e-9) == 0
    assert record(tmp_path / "run")["last"]["residual"] <= 1e-9


def test_a_run_that_diverges_when_extended_keeps_no_earlier_model(tmp_path):
    unstable = ["--problem", "least-squares", "--set", "lr=5", "--test-fraction", 0.2]
    assert fedroot(*command("run", 0, "fedavg"), *unstable) == 0
    model = [tmp_path / "run" / name for name in ("solution.npy", "weights.csv")]
    assert all(path.exists() for path in model) and record(tmp_path / "run")["held_out"]
    assert fedroot("resume", "run", "--rounds", 50) == 3
    assert not any(path.exists() for path in model) and "held_out" not in record(tmp_path / "run")
    assert fedroot("resume", "run") == 2


def test_sigterm_under_ray_counts_as_an_interruption(tmp_path, monkeypatch):
    def terminated(*_, **__):
        raise SystemExit(signal.SIGTERM)  # as Ray's handler does

    monkeypatch.setattr(Run, "_step", terminated)
    assert fedroot(*command("run", 5)) == signal.SIGTERM
    stored = record(tmp_path / "run")
    assert (stored["status"], stored["message"]) == ("interrupted", "")


def test_ctrl_c_while_the_engine_starts_overwrites_nothing(tmp_path, monkeypatch):
    assert fedroot(*command("run", 5)) == 0
    before = record(tmp_path / "run"), history(tmp_path / "run")
    open_engine = assembly.open_engine

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return open_engine(*arguments)

    monkeypatch.setattr(assembly, "open_engine", interrupted)
    assert fedroot(*command("run", 9), "--overwrite") == 130
    assert (record(tmp_path / "run"), history(tmp_path / "run")) == before


def test_a_folder_that_cannot_be_looked_at_is_refused(capsys):
    assert fedroot(*command("x" * 300, 1)) == 2
    assert "Choose another folder" in capsys.readouterr().err
