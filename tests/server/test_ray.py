"""The engine `ray`: same numbers as `local`, and nothing left behind or exposed."""

import contextlib
import ipaddress
import os
import shutil
import socket
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest

from fedroot import InputError, OperatorError, solve, strategies
from fedroot._algorithms import ALGORITHMS
from fedroot.problems import Logistic
from fedroot.server._engines import ray_session, without_runtime_env
from tests.conftest import ROOT
from tests.games import game, pooled_root, shrink

X0 = np.ones(6)


def family():
    """The command of this process and each live descendant, by pid. Any may end meanwhile."""
    me, commands = psutil.Process(), {}
    for process in (me, *me.children(recursive=True)):
        with contextlib.suppress(psutil.NoSuchProcess):
            if process.status() != psutil.STATUS_ZOMBIE:
                commands[process.pid] = " ".join(process.cmdline()[:3])
    return commands


def listening():
    pids = family()
    return {c.laddr for c in psutil.net_connections() if c.pid in pids and c.status == "LISTEN"}


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.2)
    return condition()


@pytest.fixture(scope="class")
def one_ray():
    with ray_session(None, 2):
        yield


@pytest.mark.usefixtures("one_ray")
class TestInOneRay:
    def test_every_strategy_agrees_with_local(self):
        from fedroot.server._engines import open_engine
        from fedroot.server._jobs import Controls, new_run

        rng = np.random.default_rng(0)
        losses = [Logistic(rng.normal(size=(40, 5)), rng.integers(0, 2, 40)) for _ in range(6)]
        for operators in (game(), losses):
            with open_engine("ray", operators) as ray, open_engine("local", operators) as local:
                for name in ALGORITHMS.values():
                    strategy = getattr(strategies, name)(resolvent=shrink, fraction_train=0.5)
                    there, here = (
                        new_run(grid, strategy, Controls(dropout=0.1)) for grid in (ray, local)
                    )
                    for run in (there, here):
                        run.begin(X0)
                        run.result = run.advance(20)
                    assert np.abs(there.result.x - here.result.x).max() < 1e-10, name
                    assert there.history[-1]["bytes_up"] == here.history[-1]["bytes_up"]

    def test_it_listens_on_loopback_only(self):
        seen = set()
        solve(
            game(), X0, strategies.FedOG(), rounds=1, callback=lambda *_: seen.update(listening())
        )
        addresses = [ipaddress.ip_address(address.ip.removeprefix("::ffff:")) for address in seen]
        assert len(addresses) >= 4 and all(address.is_loopback for address in addresses), seen

    def test_the_process_that_probes_cloud_metadata_is_not_started(self):
        commands = family().values()
        assert any("raylet" in command for command in commands)
        assert not any("dashboard.py" in command for command in commands)

    def test_a_broken_operator_is_named(self):
        parent, sound = os.getpid(), game()
        operators = [*sound, lambda x: x if os.getpid() == parent else x[:1]]
        with pytest.raises(OperatorError, match=r"round 0 \(set-up\), client 6"):
            solve(operators, X0, strategies.FedOG(), rounds=3)

    @pytest.mark.parametrize("accident", ["crash", "stall"])
    def test_a_dead_or_slow_worker_costs_only_its_replies(self, accident, tmp_path):
        parent, operators, trap = os.getpid(), game(), tmp_path / "trap"
        sound = operators[0]

        def unlucky(x):
            if os.getpid() != parent and trap.exists():
                trap.unlink()
                os._exit(1) if accident == "crash" else time.sleep(3)
            return sound(x)

        operators[0] = unlucky
        result = solve(
            operators,
            X0,
            strategies.FedOG(lam=0.3, eta=0.6, gamma=0.5, resolvent=shrink, fraction_train=1.0),
            rounds=2000,
            tol=1e-9,
            timeout=2.0 if accident == "stall" else None,
            callback=lambda row, x: row["round"] == 2 and trap.touch(),
        )
        assert result.history[3]["replies"] < 6
        assert result.status == "converged"
        assert np.abs(result.x - pooled_root(game())).max() < 1e-7

    def test_a_ray_that_the_caller_started_keeps_running_without_our_actors(self):
        import ray

        solve(game(), X0, strategies.FedOG(), rounds=1)
        assert ray.is_initialized()
        assert eventually(lambda: ray.available_resources().get("CPU") == 2)


def test_an_operator_that_cannot_travel_is_refused_before_ray_starts():
    lock = threading.Lock()
    with pytest.raises(InputError, match="Use the local engine"):
        solve([lambda x: lock and x], X0, strategies.FedOG())


def test_a_wrong_ray_address_is_refused_at_once():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(InputError, match="No Ray cluster answers"):
            solve(game(), X0, strategies.FedOG(), ray_address=address)


@pytest.mark.parametrize("runs", [2, pytest.param(10, marks=pytest.mark.slow)])
def test_runs_leave_no_process_thread_or_port(runs):
    def traces():
        return {*family(), *threading.enumerate(), *listening(), *os.environ.items()}

    import ray  # noqa: F401  (importing it sets environment variables)

    before, native_threads = traces(), []
    for _ in range(runs):
        solve(game(), X0, strategies.FedOG(), rounds=2)
        assert eventually(lambda: traces() <= before), traces() - before
        native_threads.append(psutil.Process().num_threads())
    assert native_threads[-1] <= native_threads[0] + 2


def isolated(script, *arguments, **environment):
    """Run a shell script in a new network namespace that has only loopback."""
    if not shutil.which("ip") or subprocess.run(["unshare", "-rn", "true"]).returncode:
        pytest.skip("needs network namespaces and the ip program")
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    done = subprocess.run(
        ["unshare", "-rn", "sh", "-ec", "ip link set lo up\n" + script, "sh", *map(str, arguments)],
        env={**os.environ, "PATH": path, **environment},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_run_needs_no_network(tmp_path):
    isolated('fedroot run breast-cancer --rounds 3 --out "$1"', tmp_path)
    assert (tmp_path / "solution.npy").exists()


@pytest.mark.slow
def test_a_cluster_of_two_nodes_gives_the_local_answer_without_shared_data(tmp_path):
    from sklearn.datasets import dump_svmlight_file, load_breast_cancer

    (tmp_path / "data").mkdir()
    dump_svmlight_file(*load_breast_cancer(return_X_y=True), str(tmp_path / "data" / "rows.svm"))
    # With this file in its home, Ray's head does not look for a cloud's metadata address.
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    script = (ROOT / "tests" / "server" / "two_nodes.sh").read_text()
    isolated(script, tmp_path, HOME=str(tmp_path))
    there, here = (np.load(tmp_path / name / "solution.npy") for name in ("cluster", "local"))
    assert np.abs(here).max() > 0.1 and np.abs(there - here).max() < 1e-10
    assert (tmp_path / "actors").read_text().split() == ["2"]


@pytest.mark.parametrize(("python", "kept"), [("/env/python", True), ("/my env/python", False)])
def test_a_python_path_with_a_space_gets_no_runtime_environment(python, kept, monkeypatch):
    import ray

    monkeypatch.setattr(ray, "init", lambda **options: options)
    monkeypatch.setattr(sys, "executable", python)
    with without_runtime_env():
        options = ray.init(runtime_env={"env_vars": {}}, num_cpus=1)
    assert ("runtime_env" in options) == kept and options["num_cpus"] == 1
