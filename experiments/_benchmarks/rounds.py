"""What a round costs beyond the clients' own work, and how that scales."""

import sys
import time
import tracemalloc
from collections.abc import Iterator
from functools import partial
from statistics import median
from typing import cast

import numpy as np
from flwr.app import Message
from flwr.serverapp import Grid

from fedroot._types import Array, Operator
from fedroot.data import DataSpec
from fedroot.experiments._benchmarks.harness import (
    Finding,
    Settings,
    measure,
    on_runtime,
)
from fedroot.server import Controls, RunOptions, Workload, new_run, open_engine
from fedroot.strategies import (
    AcFedDR,
    Driver,
    Exchanges,
    FedAvg,
    FedOG,
    GridTransport,
    Strategy,
    Transport,
)

_DIMENSION = 10


class Trivial:
    """A client whose own work takes next to no time."""

    def __init__(self, target: float) -> None:
        self.target = target

    def __call__(self, x: Array) -> Array:
        return x - self.target

    def resolvent(self, v: Array, step: float) -> Array:
        return (v + step * self.target) / (1 + step)


def _trivial(clients: int) -> list[Operator]:
    return [Trivial(client % 7) for client in range(clients)]


def _busy(x: Array) -> Array:
    """Keeps a core busy for 100 ms, which a sleep would not."""
    until = time.thread_time() + 0.1
    while time.thread_time() < until:
        pass
    return x - 1


def timed_rounds(
    strategy: Strategy, x0: Array, clients: int, rounds: int, runtime: Grid | Transport
) -> tuple[list[float], Array]:
    """The seconds of each round after the set-up, and the last point."""
    transport = runtime if isinstance(runtime, Transport) else GridTransport(runtime, nodes=clients)
    driver = Driver(strategy, Exchanges(transport))
    driver.start(x0)
    seconds = []
    for number in range(1, rounds + 1):
        started = time.perf_counter()
        driver.step(number)
        seconds.append(time.perf_counter() - started)
    return seconds, driver.x


class _SomeNodes:
    """A grid of `clients` nodes, of which the server is shown only `shown`.

    Flower's runtime would take a quarter of an hour over the set-up of 10,000 clients, which is
    not what is timed. Its rounds still scan every node.
    """

    def __init__(self, grid: Grid, clients: int, shown: int) -> None:
        while len(nodes := sorted(grid.get_node_ids())) < clients:
            time.sleep(0.1)
        self._grid, self._nodes = grid, nodes[:shown]

    def get_node_ids(self) -> list[int]:
        return self._nodes

    def send_and_receive(self, messages: list[Message], timeout: float | None) -> list[Message]:
        replies = list(self._grid.send_and_receive(messages, timeout=timeout))
        for reply in replies:
            reply.content["config"].pop("num-partitions", None)
        return replies


def trivial_round(runtime: str, clients: int, cohort: int, rounds: int) -> dict[str, float]:
    shown = min(clients, 5 * cohort) if runtime == "flower" else clients
    strategy = FedOG(lam=0.5, eta=cohort / shown, gamma=0.5, fraction_train=cohort / shown)

    def work(grid: Grid) -> tuple[list[float], Array]:
        if shown < clients:
            grid = cast(Grid, _SomeNodes(grid, clients, shown))
        return timed_rounds(strategy, np.zeros(_DIMENSION), shown, rounds, grid)

    seconds, _ = on_runtime(runtime, _trivial(clients), work)
    return {"ms": 1e3 * median(seconds)}


def overhead(settings: Settings) -> Iterator[Finding]:
    for clients, cohort in [(20, 4)] if settings.quick else [(20, 4), (10_000, 100)]:
        size = {"clients": clients, "cohort": cohort}
        flower = measure(trivial_round, runtime="flower", rounds=20, **size)["ms"]
        for engine, target in (("ray", 8), ("local", 50)):
            ours = measure(trivial_round, runtime=engine, rounds=2000 // cohort + 30, **size)["ms"]
            yield Finding(
                f"a trivial round, {cohort} of {clients:,} clients, {engine}",
                f"{ours:.3g} ms; Flower's runtime {flower:,.0f} ms",
                flower / ours,
                "times faster",
                least=target,
            )


def real_round(runtime: str, source: str, strategy: str, rounds: int) -> float:
    """Logistic regression over 20 clients, 4 a round, with the strategy's defaults."""
    options = RunOptions(DataSpec(source, clients=20, scale="unit-rows"), strategy)
    load = Workload(options)
    work = partial(timed_rounds, options.make_strategy(None), load.x0, 20, rounds)
    return 1e3 * median(on_runtime(runtime, load.operators, work)[0])


def small_clients(settings: Settings) -> Iterator[Finding]:
    for source, strategy in [("breast-cancer", "acfeddr"), ("a9a", "fedog")][: 2 - settings.quick]:
        case = {"source": source, "strategy": strategy, "rounds": 5 if settings.quick else 40}
        flower, ours = (measure(real_round, runtime=name, **case) for name in ("flower", "local"))
        yield Finding(
            f"a round of {strategy} on {source}, 4 of 20 clients, local",
            f"{ours:.3g} ms; Flower's runtime {flower:,.0f} ms",
            flower / ours,
            "times faster",
            least=40,
        )


def busy_round(runtime: str, rounds: int) -> float:
    strategy = FedAvg(lr=0.5, epochs=1, fraction_train=0.2)
    work = partial(timed_rounds, strategy, np.zeros(_DIMENSION), 20, rounds)
    return 1e3 * median(on_runtime(runtime, [_busy] * 20, work)[0])


def parallel(settings: Settings) -> Iterator[Finding]:
    rounds = 3 if settings.quick else 20
    ray, local = (measure(busy_round, runtime=name, rounds=rounds) for name in ("ray", "local"))
    yield Finding(
        "a round of 4 clients that take 100 ms each",
        f"ray on two cores {ray:.0f} ms; local {local:.0f} ms",
        local / ray,
        "times faster",
        least=1.7,
    )


def early_and_late(rounds: int) -> dict[str, float]:
    """AcFedDR around round 100 and at the end, and what it keeps beyond the history."""
    operators, runs = _trivial(20), []
    for done in (50, rounds - 100):
        strategy = AcFedDR(beta=1.0, omega=0.3, r=4)
        runs.append(new_run(open_engine("local", operators), strategy, Controls()))
        runs[-1].begin(np.zeros(_DIMENSION))
        runs[-1].advance(done)
    # The two take turns, so that a change in the machine's speed falls on both.
    for _ in range(100):
        for run in runs:
            run._step(last=False)
    early, late = (median(np.diff([row["seconds"] for row in r.history[-101:]])) for r in runs)

    tracemalloc.start()
    held, run = [], runs[0]
    for done in (rounds // 5, rounds):
        run.advance(done)
        run.history[:] = [run.history[0]] * len(run.history)
        held.append(tracemalloc.get_traced_memory()[0] - sys.getsizeof(run.history))
    growth = (held[1] - held[0]) / (rounds - rounds // 5)
    return {"early": 1e3 * early, "late": 1e3 * late, "growth": growth}


def long_run(settings: Settings) -> Iterator[Finding]:
    rounds = 1000 if settings.quick else 10_000
    found = measure(early_and_late, rounds=rounds)
    work = f"round {rounds:,} of AcFedDR, local"
    measured = f"{found['late']:.2f} ms; round 100 {found['early']:.2f} ms"
    yield Finding(work, measured, found["late"] / found["early"], "times the time", most=1.1)
    yield Finding(
        work, "memory growth beyond the history", found["growth"], "bytes a round", most=8
    )
