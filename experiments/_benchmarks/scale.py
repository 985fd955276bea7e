"""Very many clients, and more data than the driver may hold."""

import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import psutil

from fedroot._types import Array, Operator
from fedroot.data import DataSpec
from fedroot.experiments._benchmarks.harness import Finding, Settings, measure, peak_megabytes
from fedroot.experiments._benchmarks.rounds import Trivial, trivial_round
from fedroot.problems import Logistic
from fedroot.server import Clients, Job, RunOptions, Workload, solve
from fedroot.strategies import AcFedDR

_FEATURES = 50
_ROWS = 25_000  # With 50 features, that is 10 MB.


def _trivial_client(client: int) -> Operator:
    return Trivial(client % 7)


@contextmanager
def _children_megabytes() -> Iterator[list[float]]:
    """Samples of the memory of all of Ray's processes together, with shared pages counted once."""
    samples, done = [0.0], threading.Event()

    def watch() -> None:
        while not done.wait(2.0):
            with suppress(psutil.Error):
                each = [c.memory_full_info() for c in psutil.Process().children(recursive=True)]
                samples.append(sum(getattr(use, "pss", use.uss) for use in each) / 1e6)

    threading.Thread(target=watch, daemon=True).start()
    yield samples
    done.set()


def whole_run(clients: int, cohort: int, engine: str) -> dict[str, float]:
    """AcFedDR with its defaults on 10 unknowns: the set-up with its scoring, and ten rounds."""
    marks = [time.perf_counter()]
    with _children_megabytes() as workers:
        result = solve(
            Clients(clients, _trivial_client),
            np.zeros(10),
            AcFedDR(fraction_train=cohort / clients),
            rounds=10,
            engine=engine,
            callback=lambda row, x: marks.append(time.perf_counter()),
        )
    seconds = np.diff([row["seconds"] for row in result.history])
    return {
        "set_up": marks[1] - marks[0],
        "round": median(seconds),
        "scoring": marks[-1] - marks[-2] - seconds[-1],
        "driver": peak_megabytes(),
        "workers": max(workers),
        "driver_cpu": time.process_time(),
    }


def many_clients(settings: Settings) -> Iterator[Finding]:
    count = 3000 if settings.quick else 100_000
    few, many = (
        measure(trivial_round, runtime="local", clients=clients, cohort=100, rounds=count // 300)
        for clients in (1000, count)
    )
    work = f"a round with 100 of {count:,} clients, local"
    measured = f"{many['ms']:.1f} ms; 100 of 1,000 {few['ms']:.1f} ms"
    yield Finding(work, measured, many["ms"] / few["ms"], "times the time", most=1.5)
    found = measure(whole_run, clients=count, cohort=100, engine="local")
    work = f"AcFedDR with {count:,} clients, local"
    measured = f"the set-up, with one scoring of {found['scoring']:.1f} s"
    yield Finding(work, measured, found["set_up"], "s", most=20)
    yield Finding(work, "peak memory", found["driver"], "MB", most=2000)


def million(settings: Settings) -> Iterator[Finding]:
    count = 2000 if settings.quick else 1_000_000
    found = measure(whole_run, clients=count, cohort=count // 100, engine="ray")
    yield Finding(
        f"AcFedDR with {count:,} clients, {count // 100:,} a round, ray",
        f"set-up {found['set_up']:.0f} s, a round {found['round']:.2f} s, a scoring "
        f"{found['scoring']:.0f} s; Ray and its workers {found['workers']:,.0f} MB",
        found["driver"],
        "MB in the driver",
        most=600,
    )


def _rows(client: int) -> tuple[Array, Array]:
    rng = np.random.default_rng(client)
    X = rng.standard_normal((_ROWS, _FEATURES))
    return X, (X[:, 0] + rng.logistic(size=_ROWS) > 0).astype(float)


def _large_client(client: int) -> Operator:
    return Logistic(*_rows(client))


def large_run(clients: int, from_files: bool) -> dict[str, float]:
    """Five rounds of AcFedDR into a folder, each of them scored."""
    with tempfile.TemporaryDirectory() as folder, _children_megabytes() as workers:
        sites, out = Path(folder, "sites"), Path(folder, "run")
        if from_files:
            sites.mkdir()
            for client in range(clients):
                X, y = _rows(client)
                np.savez(sites / f"{client:03}.npz", X=X, y=y)
            options = RunOptions(DataSpec(str(sites)), "acfeddr", rounds=5)
            Job(Workload(options), options).start(out)
        else:
            x0 = np.zeros(_FEATURES + 1)
            solve(Clients(clients, _large_client), x0, AcFedDR(), rounds=5, out=out)
    return {"driver": peak_megabytes(), "workers": max(workers)}


def _large(settings: Settings, from_files: bool) -> Iterator[Finding]:
    count = 6 if settings.quick else 200
    found = measure(large_run, clients=count, from_files=from_files)
    yield Finding(
        f"{count} clients of 10 MB from {'a folder of files' if from_files else 'Clients'}, ray",
        f"Ray and its workers {found['workers']:,.0f} MB",
        found["driver"],
        "MB in the driver",
        most=600,
    )


large_data, large_folder = partial(_large, from_files=False), partial(_large, from_files=True)
