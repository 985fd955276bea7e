"""FedAvg on a small network, against pfl and Flower's runtime."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from fedroot._errors import FedrootError
from fedroot.data import DataSpec
from fedroot.experiments._benchmarks.harness import (
    Finding,
    Settings,
    in_process,
    measure,
    on_runtime,
)
from fedroot.experiments._benchmarks.rounds import timed_rounds
from fedroot.server import RunOptions, Workload
from fedroot.strategies import FedAvg

_CLIENTS = 100
_TRAINING: dict[str, Any] = {"lr": 0.1, "epochs": 5, "batch_size": 20}


def _workload(source: str) -> Workload:
    data = DataSpec(source, "mlp", clients=_CLIENTS, scale="standard", test_fraction=0.2)
    return Workload(RunOptions(data, "fedavg", l2=0.0))


def fedavg(runtime: str, source: str, rounds: int) -> dict[str, float]:
    """The first round, in which everyone warms up, is not timed."""
    load = _workload(source)
    work = partial(timed_rounds, FedAvg(**_TRAINING), load.model.x0, _CLIENTS, rounds)
    seconds, x = on_runtime(runtime, load.operators, work)
    return {"seconds": sum(seconds[1:]), "accuracy": load.metrics(x)["test_accuracy"]}


def _pfl_python(peers: Path) -> str:
    """pfl's own environment, with the same PyTorch as ours. It is made on first use."""
    home = peers.absolute() / "pfl"
    python = str(home / ("Scripts" if os.name == "nt" else "bin") / "python")
    if not (home / "ready").exists():
        torch = metadata.version("torch").partition("+")[0]
        for command in (
            [sys.executable, "-m", "venv", str(home)],
            [python, "-m", "pip", "install", "pfl[pytorch]==0.6.*", f"torch=={torch}"],
        ):
            if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
                raise FedrootError(f"Cannot install pfl in {home}: {done.stderr.strip()[-300:]}")
        (home / "ready").touch()
    return python


def _pfl(peers: Path, source: str, rounds: int) -> dict[str, float]:
    """pfl gets the same shards, starting weights and cohorts."""
    load, sampler = _workload(source), FedAvg()._sampler(_CLIENTS)
    arrays: dict[str, Any] = {
        "x0": load.model.x0,
        "cohorts": [sampler.cohort(k + 1) for k in range(rounds)],
    }
    for client, shard in enumerate(load.data.shards):
        arrays |= {f"X{client}": shard.X, f"y{client}": shard.y}
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "task.npz")
        np.savez(path, classes=len(load.data.preparation.classes), **arrays, **_TRAINING)
        script = str(Path(__file__).with_name("pfl_peer.py"))
        found = in_process([_pfl_python(peers), "-I", script, path])
    return {
        "seconds": found["seconds"],
        "accuracy": load.metrics(np.array(found["x"]))["test_accuracy"],
    }


def network(settings: Settings) -> Iterator[Finding]:
    source, rounds = settings.mnist or "digits", 3 if settings.quick else 50
    ours = partial(measure, fedavg, source=source, rounds=rounds)
    pairs = [("ray", "Flower's runtime", partial(ours, runtime="flower"))]
    if settings.peers:
        pairs.insert(0, ("local", "pfl", partial(_pfl, settings.peers, source, rounds)))
    for engine, peer, run_peer in pairs:
        mine, theirs = ours(runtime=engine), run_peer()
        yield Finding(
            f"{rounds} rounds of FedAvg on {'MNIST' if settings.mnist else source}, {engine}",
            f"{mine['seconds']:.1f} s, {mine['accuracy']:.1%} right; "
            f"{peer} {theirs['seconds']:.1f} s, {theirs['accuracy']:.1%}",
            theirs["seconds"] / mine["seconds"],
            "times faster",
            least=1.5 if peer == "pfl" else 1,
        )
