"""`simulate`: any Flower app on our engines."""

from collections.abc import Mapping
from typing import Any

from flwr.app import Context, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

from fedroot import _checks
from fedroot._errors import InputError
from fedroot.server._engines import RUN_ID, Clients, EngineGrid, open_engine


@_checks.known_arguments
def simulate(
    server_app: ServerApp,
    client_app: ClientApp,
    n: int,
    *,
    run_config: Mapping[str, Any] | None = None,
    engine: str = "ray",
    ray_address: str | None = None,
    client_resources: dict[str, float] | None = None,
    seed: int = 0,
) -> Context:
    """Run a Flower app with `n` simulated nodes, and return the server's Context at the end.

    As in Flower's own simulation, each node has a `partition-id` and `num-partitions` in its
    `node_config`, its `state` lasts from one message to the next, and a ClientApp that raises
    gives an error reply.

    run_config: what both apps find in `context.run_config`, such as the `[tool.flwr.app.config]`
        table of a pyproject.toml. Nested tables get dotted keys, as with `flwr run`.
    engine: "ray" spreads nodes over all cores, or over the cluster at `ray_address`; "local" runs
        them in this process.
    client_resources: what Ray reserves for each node while it works, such as
        `{"num_cpus": 1, "num_gpus": 0.25}`.
    seed: fixes `random` and `numpy.random` inside the ClientApp. Flower's strategies draw their
        cohorts with this process's `random`, which is yours to seed.

    >>> from flwr.app import Message, MetricRecord
    >>> server, client = ServerApp(), ClientApp()
    >>> @client.query()
    ... def square(message, context):
    ...     value = MetricRecord({"square": context.node_config["partition-id"] ** 2})
    ...     return Message(RecordDict({"answer": value}), reply_to=message)
    >>> @server.main()
    ... def main(grid, context):
    ...     asked = [Message(RecordDict(), node, "query") for node in grid.get_node_ids()]
    ...     print([reply.content["answer"]["square"] for reply in grid.send_and_receive(asked)])
    >>> context = simulate(server, client, 4, engine="local")
    [0, 1, 4, 9]
    """
    for name, app, kind in (
        ("server_app", server_app, ServerApp),
        ("client_app", client_app, ClientApp),
    ):
        if not isinstance(app, kind):
            raise InputError(f"{name} must be a Flower {kind.__name__}, not {app!r}.")
    config, seed = (
        _flat({} if run_config is None else run_config),
        _checks.whole("seed", seed, least=0),
    )
    context = Context(RUN_ID, 0, {}, RecordDict(), dict(config))
    # The app loads its own data, so the engine's operators are never asked for.
    with open_engine(engine, Clients(n, _identity), ray_address, client_resources) as opened:
        opened.reset(seed=seed)
        server_app(EngineGrid(opened, client_app, config), context)
    return context


def _identity(client: int) -> Any:
    return lambda x: x


def _flat(table: Any, prefix: str = "") -> dict[str, Any]:
    """A run config as Flower hands it to an app."""
    if not isinstance(table, Mapping):
        raise InputError(f"run_config must be a dict, not {table!r}.")
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            flat |= _flat(value, f"{prefix}{key}.")
        elif isinstance(key, str) and isinstance(value, (bool, int, float, str)):
            flat[prefix + key] = value
        else:
            raise InputError(
                f"run_config has {key!r}: {value!r}. Its keys must be text, and its values text, "
                "numbers or flags."
            )
    return flat
