"""The engine `ray`: same numbers as `local`, and nothing left behind or exposed."""

import contextlib
import ipaddress
import os
import random
import shutil
import socket
import subprocess
import sys
import textwrap
import threading
import time
from unittest import mock

import numpy as np
import psutil
import pytest

from fedroot import Clients, FedrootError, InputError, OperatorError, simulate, solve, strategies
from fedroot._algorithms import ALGORITHMS
from fedroot.problems import Logistic
from fedroot.server._engines import open_engine, private_ray, without_runtime_env
from fedroot.server._jobs import Controls, new_run
from tests.conftest import ROOT
from tests.games import game, pooled_root, shrink
from tests.server import flower_apps as apps
from tests.server.test_engines import client_files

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
    """Two CPUs, and one GPU that is only a number: Ray deals it out all the same."""
    import ray

    with private_ray(), mock.patch.dict(os.environ, {"PYTHONPATH": str(ROOT)}):
        ray.init("local", num_cpus=2, num_gpus=1, include_dashboard=False, logging_level="ERROR")
    yield
    ray.shutdown()


def outcome(engine, strategy, rounds=20, observer=None, **controls):
    """All of a run that must not depend on the engine."""
    run = new_run(engine, strategy, Controls(**controls))
    run.observers += [observer] if observer else []
    run.begin(X0)
    result = run.advance(rounds)
    history = [{**row, "seconds": 0} for row in result.history]
    states = [bytes(state["committed"]) for state in engine.snapshot(run.driver.exchanges.acks)]
    return result.x.tolist(), repr(history), states


def trapped(sound, trap, accident):
    """An operator that has an accident in a worker, once, after the file `trap` appears."""
    parent = os.getpid()

    def unlucky(x):
        if os.getpid() != parent and trap.exists():
            trap.unlink()
            accident()
        return sound(x)

    return unlucky


@pytest.mark.usefixtures("one_ray")
class TestInOneRay:
    @pytest.mark.parametrize("kind", ["game", pytest.param("logistic", marks=pytest.mark.slow)])
    def test_every_strategy_agrees_with_local_to_the_last_bit(self, kind):
        rng = np.random.default_rng(0)
        losses = [Logistic(rng.normal(size=(40, 5)), rng.integers(0, 2, 40)) for _ in range(11)]
        operators, workers = (game(), 1) if kind == "game" else (losses, 0.6)
        with (
            open_engine("ray", operators, None, {"num_cpus": workers}) as ray,
            open_engine("local", operators) as local,
        ):
            compared = 0
            for name in ALGORITHMS.values():
                strategy = getattr(strategies, name)(resolvent=shrink, fraction_train=0.5)
                with contextlib.suppress(InputError):  # Some take no game, or no resolvent.
                    here = outcome(local, strategy, 12, dropout=0.1)
                    compared += 1
                    assert outcome(ray, strategy, 12, dropout=0.1) == here, name
            assert compared >= 7
            masked = strategies.AcFedDR(fraction_train=0.5), 5
            assert outcome(ray, *masked, secure=True) == outcome(local, *masked, secure=True)

    def test_a_dead_worker_changes_nothing(self, tmp_path, caplog):
        operators, trap = game(), tmp_path / "trap"
        operators[0] = trapped(operators[0], trap, lambda: os._exit(1))
        strategy = strategies.FedOG(resolvent=shrink, fraction_train=0.5)
        expected = outcome(open_engine("local", operators), strategy, score_every=20)
        with open_engine("ray", operators) as ray:

            def meddle(run):
                if run.round == 5:
                    ray.snapshot(run.driver.exchanges.acks)  # Some rounds are then in the backup.
                if run.round == 10:
                    trap.touch()

            assert outcome(ray, strategy, observer=meddle, score_every=20) == expected
        assert not trap.exists() and "worker was lost" in caplog.text

    @pytest.mark.slow
    def test_a_state_that_cannot_be_made_again_exactly_is_rebuilt(self, tmp_path, caplog):
        operators, trap, drift = game(), tmp_path / "trap", tmp_path / "drift"
        sound = trapped(operators[0], trap, lambda: (drift.touch(), os._exit(1)))
        operators[0] = lambda x: sound(x) + 1e-12 * drift.exists()
        result = solve(
            operators,
            X0,
            strategies.FedOG(lam=0.3, eta=0.6, gamma=0.5, resolvent=shrink, fraction_train=1.0),
            rounds=2000,
            tol=1e-9,
            callback=lambda row, x: row["round"] == 2 and trap.touch(),
        )
        assert "client 0 lost its state; rebuilding" in caplog.text
        assert np.abs(result.x - pooled_root(game())).max() < 1e-7

    @pytest.mark.slow
    def test_a_client_that_hangs_costs_only_its_reply(self, tmp_path, monkeypatch):
        monkeypatch.setattr("fedroot.server._engines.ray.engine._GRACE_SECONDS", 1.0)
        operators, trap = game(), tmp_path / "trap"
        operators[0] = trapped(operators[0], trap, lambda: time.sleep(3600))
        result = solve(
            operators,
            X0,
            strategies.FedOG(lam=0.3, eta=0.6, gamma=0.5, resolvent=shrink, fraction_train=1.0),
            rounds=2000,
            tol=1e-9,
            timeout=3.0,
            callback=lambda row, x: row["round"] == 2 and trap.touch(),
        )
        assert result.history[3]["replies"] == 5
        assert np.abs(result.x - pooled_root(game())).max() < 1e-7

    @pytest.mark.slow
    def test_a_client_that_always_ends_its_worker_is_named(self):
        operators = game()
        operators[4] = lambda x: os._exit(1)
        with pytest.raises(FedrootError, match="died while working on client 4"):
            solve(operators, X0, strategies.FedOG())

    def test_clients_load_on_workers_that_have_their_gpu_while_another_task_holds_a_cpu(self):
        import ray

        def load(client):
            assert os.environ["CUDA_VISIBLE_DEVICES"] == "0"
            assert ray.get_runtime_context().get_assigned_resources() == {"CPU": 1, "GPU": 0.5}
            return noisy(client)

        def noisy(client):
            return lambda x: x - client + random.random() + np.random.random()  # noqa: NPY002

        holder = ray.remote(num_cpus=1)(type("Holder", (), {"ready": lambda self: None})).remote()
        ray.get(holder.ready.remote())
        strategy, resources = strategies.FedAvg(lr=0.1, fraction_train=1), {"num_gpus": 0.5}
        found = solve(Clients(6, load), X0, strategy, rounds=3, client_resources=resources)
        ray.kill(holder)
        here = solve(list(map(noisy, range(6))), X0, strategy, rounds=3, engine="local")
        assert found.x.tolist() == here.x.tolist()

    def test_resources_that_cannot_be_had_are_named(self, monkeypatch):
        import ray

        with pytest.raises(InputError, match=r"needs 1 CPU and 2 GPU.* are 2 CPU and 1 GPU"):
            solve(game(), X0, client_resources={"num_gpus": 2})
        monkeypatch.setattr("fedroot.server._engines.ray.pool._PATIENCE_SECONDS", 0.2)
        holder = ray.remote(num_cpus=2)(type("Holder", (), {"ready": lambda self: None})).remote()
        ray.get(holder.ready.remote())
        with pytest.raises(FedrootError, match="other tasks or actors may be holding"):
            solve(game(), X0)
        ray.kill(holder)

    @pytest.mark.parametrize(
        "app", [apps.message_app, pytest.param(apps.legacy_app, marks=pytest.mark.slow)]
    )
    def test_a_flower_app_agrees_with_local(self, app):
        found = apps.outcome(app, simulate)
        assert found == apps.outcome(app, simulate, engine="local")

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

    def test_a_ray_that_the_caller_started_keeps_running_without_our_actors(self):
        import ray

        solve(game(), X0, strategies.FedOG(), rounds=1)
        assert ray.is_initialized()
        assert eventually(lambda: ray.available_resources().get("CPU") == 2)


def in_new_process(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.mark.slow
def test_flower_apps_give_the_results_of_flowers_own_runtime():
    in_new_process("""
        import ray
        from fedroot import simulate
        from fedroot.server._engines import ray_session
        from flwr.simulation import run_simulation
        from tests.server.flower_apps import legacy_app, message_app, outcome

        config = {"client_resources": {"num_cpus": 1, "num_gpus": 0}}
        for app in (message_app, legacy_app):
            with ray_session(None, 1):  # Flower's runtime ends the Ray that it is given.
                theirs = outcome(app, run_simulation, backend_config=config)
            assert outcome(app, simulate, engine="local") == theirs
    """)


@pytest.mark.slow
def test_running_out_of_memory_is_said_plainly():
    # Ray's monitor is told that any use of memory is too much.
    printed = in_new_process(
        """
        from fedroot import FedrootError, solve
        try:
            solve([lambda x: x - 1] * 2, [0.0], rounds=10**6)
        except FedrootError as error:
            print("ERROR", error)
        """,
        RAY_memory_usage_threshold="0.0001",
        RAY_min_memory_free_bytes="-1",
    )
    assert "ran out of memory" in printed.partition("ERROR")[2]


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


@pytest.mark.parametrize("runs", [2, 10])
@pytest.mark.slow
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


@pytest.mark.slow
def test_a_run_needs_no_network(tmp_path):
    isolated('fedroot run breast-cancer --rounds 3 --out "$1"', tmp_path)
    assert (tmp_path / "solution.npy").exists()


@pytest.mark.slow
def test_a_cluster_that_loses_one_of_its_two_nodes_gives_the_local_answer(tmp_path):
    client_files(tmp_path / "sites", 12)
    # With this file in its home, Ray's head does not look for a cloud's metadata address.
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    here = ROOT / "tests" / "server"
    isolated((here / "two_nodes.sh").read_text(), tmp_path, here, HOME=str(tmp_path))


@pytest.mark.parametrize(("python", "kept"), [("/env/python", True), ("/my env/python", False)])
def test_a_python_path_with_a_space_gets_no_runtime_environment(python, kept, monkeypatch):
    import ray

    monkeypatch.setattr(ray, "init", lambda **options: options)
    monkeypatch.setattr(sys, "executable", python)
    with without_runtime_env():
        options = ray.init(runtime_env={"env_vars": {}}, num_cpus=1)
    assert ("runtime_env" in options) == kept and options["num_cpus"] == 1
