"""`flwr run .` on Flower's own simulation runtime, where possible with no network at all."""

import contextlib
import subprocess
import sys
import tempfile
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from fedroot.server._deploy.hosting.address import free_port
from fedroot.server._deploy.hosting.processes import Child, environment
from fedroot.server._jobs.options import RunOptions
from tests.command import fedroot as here
from tests.command import record
from tests.conftest import ROOT
from tests.deploy.helpers import WAIT, history, simulate, solution, wait_for
from tests.deploy.hosts import SERVER, Hosts


@pytest.mark.timeout(900)
@pytest.mark.slow
def test_flwr_run_agrees_with_the_local_engine(tmp_path):
    out, port, log = tmp_path / "out", free_port(), tmp_path / "superlink.log"
    env = environment(tmp_path) | {"FLWR_LOCAL_SUPERLINK_HTTP_API_PORT": str(port)}
    # Should the app ever fail to keep Ray private, these still keep the test from calling out.
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    env |= {"HOME": str(tmp_path), "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    config = (
        f"out='{out}' strategy='acfeddr' set='beta=2,omega=0.5,r=4' rounds=12 fraction=0.4 "
        "l1=0.01 partition='label' seed=3"
    )
    with contextlib.ExitStack() as stack:
        ray = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))  # a short path
        env["RAY_TMPDIR"] = str(ray)
        host = Hosts(stack).on(SERVER)
        # As `flwr run` would start it, but as a process that the test can end.
        link = ["flower-superlink", "--insecure", "--simulation", "--port", str(port)]
        stack.callback(Child([*host, *link], env, stack.enter_context(log.open("wb"))).stop)
        wait_for(lambda: "Uvicorn running" in log.read_text(), "the SuperLink")
        run = ["flwr", "run", ".", "--stream", "--federation-config", "num-supernodes=5"]
        done = subprocess.run(
            [*host, *run, "--run-config", config],
            cwd=ROOT,
            env=env,
            capture_output=True,
            text=True,
            timeout=WAIT,
        )
        started = {path.stem for path in ray.glob("ray/session_*/logs/*")}
    assert "round 12: residual" in done.stdout, done.stdout + done.stderr + log.read_text()
    assert not (tmp_path / "runtime-envs").exists()
    assert started & {"raylet", "dashboard"} == {"raylet"}  # The dashboard is what calls out.
    stored = record(out)
    assert (stored["status"], len(stored["clients"])) == ("finished", 5)
    assert stored["options"]["parameters"] == {"beta": 2, "omega": 0.5, "r": 4}

    options = RunOptions.from_json(stored["options"])
    assert replace(options, l1=0.01, fraction=0.4, seed=3) == options
    expected = simulate(options, tmp_path / "local")
    np.testing.assert_allclose(solution(out), solution(expected), rtol=0, atol=1e-10)
    for ours, theirs in zip(history(out), history(expected), strict=True):
        assert ours["residual"] == pytest.approx(theirs["residual"], abs=1e-10)
        assert ours["bytes_up"] == theirs["bytes_up"]
    assert here("resume", out) == 0
    assert (out / "report.html").exists()


CHECK = """
import ast, sys
from ray._private import node, ray_constants
original = node.Node.start_api_server
from fedroot.server._app import read_config
assert node.Node.start_api_server is not original and not ray_constants.ENABLE_RAY_CLUSTER
options = read_config(ast.literal_eval(sys.argv[1]), 2)
assert (options.strategy, options.l2, options.tol, options.data.target) == ("auto", *[None] * 3)
"""


def test_the_app_keeps_ray_private_and_reads_its_defaults():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    defaults = repr(project["tool"]["flwr"]["app"]["config"])
    subprocess.run([sys.executable, "-c", CHECK, defaults], check=True, timeout=WAIT)
