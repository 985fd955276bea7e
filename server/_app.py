"""The ServerApp and ClientApp that `flwr run .` starts on Flower's own simulation runtime.

The run's configuration is the `[tool.flwr.app.config]` table of pyproject.toml, where "" leaves a
choice to fedroot. There is one client for each simulated SuperNode.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from fedroot._errors import InputError
from fedroot._types import Operator
from fedroot.clients import client_app
from fedroot.data import DataSpec
from fedroot.server._engines import LocalEngine, private_ray, without_runtime_env
from fedroot.server._jobs import Job, RunOptions, Workload, read_assignments
from fedroot.server._run import Run
from fedroot.strategies import Answers, Call, GridTransport

# The runtime imports this file and then starts Ray. There is no later moment to keep Ray private.
_for_the_process = ExitStack()
_for_the_process.enter_context(private_ray())
_for_the_process.enter_context(without_runtime_env())


def read_config(config: Mapping[str, Any], clients: int) -> RunOptions:
    """The options that a run's configuration stands for."""
    given = {key.replace("-", "_"): value for key, value in config.items() if value != ""}
    strategy = str(given.get("strategy", "auto"))
    values = read_assignments(filter(None, str(given.get("set", "")).split(",")), [strategy])
    texts = ("problem", "target", "site_column", "partition", "scale")
    fields: dict[str, Any] = {key: str(given[key]) for key in texts if key in given}
    drop = tuple(filter(None, str(given.get("drop", "")).split(",")))
    seed = given.get("seed", 0)
    spec = DataSpec(str(config["data"]), drop=drop, clients=clients, seed=seed, **fields)
    same = ("strategy", "l1", "l2", "fraction", "sampling", "rounds", "tol", "seed")
    chosen = {key: given[key] for key in same if key in given}
    return RunOptions(spec, parameters=values[strategy], settings=values["model"], **chosen)


@lru_cache(maxsize=1)
def _operators(config: str, clients: int) -> Sequence[Operator]:
    return Workload(read_config(json.loads(config), clients)).operators


def _operator(context: Context) -> Operator:
    node, config = context.node_config, json.dumps(context.run_config, sort_keys=True)
    return _operators(config, int(node["num-partitions"]))[int(node["partition-id"])]


class _FlowerEngine(LocalEngine):
    """Calls go to Flower's grid, and the clients' states stay there, out of checkpoints.

    Scoring is done in this process.
    """

    def __init__(self, operators: Sequence[Operator], transport: GridTransport) -> None:
        super().__init__(operators)
        self._transport = transport

    def exchange(self, call: Call) -> Answers:
        sent = self._transport
        sent.bytes_up, sent.bytes_down = self.bytes_up, self.bytes_down
        answers = sent.exchange(call)
        self.bytes_up, self.bytes_down = sent.bytes_up, sent.bytes_down
        return answers

    def batches(self, size: int) -> Iterator[Sequence[int]]:
        return self._transport.batches(size)


server = ServerApp()
client = client_app(_operator)


@server.main()
def main(grid: Grid, context: Context) -> None:
    """Run as `fedroot run` does, into the folder `out`."""
    config, transport = context.run_config, GridTransport(grid)
    options = read_config(config, len(transport.names))
    out = Path(str(config["out"] or f"runs/flower-{context.run_id}")).absolute()
    workload = Workload(options)
    print(*workload.data.notes, *workload.data.warnings, sep="\n")
    engine = _FlowerEngine(workload.operators, transport)
    result = Job(workload, options, engine, observers=[_show]).start(out)
    print(f"The run is in {out}: {result.status}. {result.message}")
    if result.status in ("diverged", "incomplete"):
        raise InputError(result.message)  # so that Flower lists the run as failed


def _show(run: Run) -> None:
    print(f"round {run.round}: residual {run.history[-1]['residual']:.2e}")
