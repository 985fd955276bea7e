"""Measurements in fresh processes with one thread each, and what is made of them."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from flwr.serverapp import Grid, ServerApp

from fedroot._errors import FedrootError
from fedroot._types import Operator
from fedroot.clients import client_app
from fedroot.server import open_engine, ray_session

Value = TypeVar("Value")
WORKERS = 2


@dataclass(frozen=True)
class Settings:
    """`quick` shrinks the work, to try the command. `peers` is the folder for pfl's environment."""

    quick: bool = False
    peers: Path | None = None
    mnist: str | None = None


@dataclass(frozen=True)
class Finding:
    """`value` should be at least `least`, or at most `most`."""

    work: str
    measured: str
    value: float
    unit: str
    least: float | None = None
    most: float | None = None

    @property
    def target(self) -> str:
        return f"≥ {self.least:g}" if self.least is not None else f"≤ {self.most:g}"

    @property
    def met(self) -> bool:
        return (self.least is None or self.value >= self.least) and (
            self.most is None or self.value <= self.most
        )


def in_process(command: Sequence[str]) -> Any:
    """Run a command whose last argument is a file, and return the JSON that it writes there."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result.json")
        done = subprocess.run(
            [*command, str(path)], env=os.environ | threads, capture_output=True, text=True
        )
        if done.returncode or not path.exists():
            cause = (done.stderr.strip().splitlines() or [f"status {done.returncode}"])[-1]
            raise FedrootError(f"A measurement failed: {cause}")
        return json.loads(path.read_text())


def measure(function: Callable[..., Value], **arguments: Any) -> Value:
    """Call a module-level function in a process of its own."""
    entry = [sys.executable, "-m", str(__package__), function.__module__, function.__name__]
    return in_process([*entry, json.dumps(arguments)])


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # Unlike getrusage, this leaves out the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def on_runtime(runtime: str, operators: Sequence[Operator], work: Callable[[Any], Value]) -> Value:
    """Do the server's `work` on "local", on "ray", or on "flower", its own simulation runtime.

    `work` gets our engine or Flower's grid. The last two have the same Ray, with two actors.
    """
    if runtime == "local":
        return work(open_engine("local", operators))
    with ray_session(None, WORKERS):
        if runtime == "ray":
            with open_engine("ray", operators) as engine:
                return work(engine)
        return _on_flower(operators, work)


def _on_flower(operators: Sequence[Operator], work: Callable[[Grid], Value]) -> Value:
    from flwr.simulation import run_simulation
    from ray import cloudpickle

    results: list[Value] = []
    server = ServerApp()
    server.main()(lambda grid, context: results.append(work(grid)))
    with tempfile.TemporaryDirectory() as folder:
        # Flower sends the ClientApp with every message, so the operators go round it.
        path = os.path.join(folder, "operators")
        Path(path).write_bytes(cloudpickle.dumps(list(operators)))
        run_simulation(
            server,
            client_app(lambda context: _shelf(path)[int(context.node_config["partition-id"])]),
            len(operators),
            backend_config={"client_resources": {"num_cpus": 1, "num_gpus": 0}},
        )
    return results[0]


@cache
def _shelf(path: str) -> list[Operator]:
    from ray import cloudpickle

    return cloudpickle.loads(Path(path).read_bytes())
