"""`simulate` on the engine `local`. test_ray.py compares both engines with Flower's runtime."""

# ruff: noqa: NPY002
import random

import numpy as np
import pytest
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

from fedroot import InputError, simulate, solve
from fedroot.clients import client_app
from fedroot.strategies import AcFedDR
from tests.games import game
from tests.server.flower_apps import NODES, legacy_app, message_app, outcome


def test_state_lasts_and_a_failed_message_leaves_it_alone():
    found = outcome(message_app, simulate, engine="local")
    assert [node["calls"] for node in found["nodes"]] == [3, 3, 3, 2, 3]
    assert {node["num-partitions"] for node in found["nodes"]} == {NODES}
    assert len(found["errors"]) == NODES


def test_the_older_api_runs_too():
    mean = np.average(range(NODES), weights=range(1, NODES + 1))
    found = outcome(legacy_app, simulate, engine="local")
    assert found["x"] == pytest.approx(mean + (np.array([9, -4]) - mean) / 8)


def test_both_apps_get_the_run_config_and_the_servers_context_is_returned():
    context = simulate(*message_app({}), NODES, engine="local", run_config={"train": {"step": 0}})
    assert context.run_config == {"train.step": 0}
    assert context.state["result"].to_numpy_ndarrays()[0] == pytest.approx([9, -4])


def test_our_own_strategy_as_a_flower_app_gives_the_answer_of_solve():
    operators, server, found = game(), ServerApp(), []
    server.main()(lambda grid, _: found.append(AcFedDR().start(grid, ArrayRecord([np.ones(6)]), 9)))
    client = client_app(lambda context: operators[context.node_config["partition-id"]])
    simulate(server, client, len(operators), engine="local")
    solved = solve(operators, np.ones(6), AcFedDR(), rounds=9, engine="local")
    np.testing.assert_array_equal(found[0].arrays.to_numpy_ndarrays()[0], solved.x)


def test_each_message_has_its_own_random_numbers_which_the_seed_fixes():
    server, client, seen = ServerApp(), ClientApp(), []

    @client.query()
    def draw(message, context):
        drawn = MetricRecord({"drawn": [random.random(), np.random.random()]})
        return Message(RecordDict({"it": drawn}), reply_to=message)

    @server.main()
    def main(grid, context):
        for _ in range(2):
            asked = [Message(RecordDict(), n, "query") for n in grid.get_node_ids()]
            seen.extend(x for r in grid.send_and_receive(asked) for x in r.content["it"]["drawn"])

    for seed in (0, 0, 1):
        simulate(server, client, 3, engine="local", seed=seed)
    assert seen[:12] == seen[12:24] and len(set(seen)) == 24


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((ClientApp(), ServerApp(), 2), {}, "server_app must be a Flower ServerApp"),
        ((ServerApp(), ClientApp(), 0), {}, "n must be"),
        ((ServerApp(), ClientApp(), 2), {"run_config": {"sizes": [1]}}, "run_config has 'sizes'"),
        ((ServerApp(), ClientApp(), 2), {"client_resource": {}}, "client_resources"),
    ],
)
def test_bad_arguments_name_their_cause(arguments, options, cause):
    with pytest.raises(InputError, match=cause):
        simulate(*arguments, **options)
