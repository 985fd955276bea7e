"""Flower apps that know nothing of fedroot."""

import time

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvgM

NODES = 5


def message_app(found):
    """State, a mod, an edited message, failures, and two messages at once to each node."""

    def doubling(message, context, call_next):
        reply = call_next(message, context)
        if "metrics" in reply.content:
            reply.content["metrics"]["num-examples"] *= 2
        return reply

    server, client = ServerApp(), ClientApp(mods=[doubling])

    @client.train()
    def train(message, context):
        who = context.node_config["partition-id"]
        memory = context.state.setdefault("memory", ConfigRecord({"calls": 0}))
        memory["calls"] += 1
        if who == 3 and message.content["config"]["server-round"] == 2:
            raise ValueError("a bad round")
        (x,) = message.content["arrays"].to_numpy_ndarrays()
        step = context.run_config.get("train.step", 0.5) / memory["calls"]
        message.content["arrays"] = ArrayRecord([x - step * (x - who)])
        message.content["metrics"] = MetricRecord({"num-examples": who + 1})
        del message.content["config"]
        return Message(message.content, reply_to=message)

    @client.query("calls")
    def calls(message, context):
        known = {**context.node_config, "calls": context.state["memory"]["calls"]}
        return Message(RecordDict({"known": ConfigRecord(known)}), reply_to=message)

    @server.main()
    def main(grid, context):
        strategy = FedAvgM(
            fraction_evaluate=0,
            min_available_nodes=NODES,
            min_train_nodes=NODES,
            server_momentum=0.5,
        )
        result = strategy.start(grid, ArrayRecord([np.array([9.0, -4.0])]), 3)
        found["x"], context.state["result"] = result.arrays.to_numpy_ndarrays()[0], result.arrays
        kinds, nodes = ("query.calls", "evaluate"), list(grid.get_node_ids())
        asked = [Message(RecordDict(), node, kind) for node in nodes for kind in kinds]
        waiting, replies = set(grid.push_messages(asked)), []
        while waiting:
            replies += grid.pull_messages(waiting)
            waiting -= {reply.metadata.reply_to_message_id for reply in replies}
            time.sleep(0.01)
        known = [dict(r.content["known"]) for r in replies if r.has_content()]
        found["nodes"] = sorted(known, key=lambda node: node["partition-id"])
        found["errors"] = [reply.error.code for reply in replies if reply.has_error()]

    return server, client


def legacy_app(found):
    """The older API, with `client_fn` and `server_fn`."""

    class Client(NumPyClient):
        def __init__(self, who):
            self.who = who

        def fit(self, parameters, config):
            return [(parameters[0] + self.who) / 2], self.who + 1, {}

    def server_fn(context):
        strategy = LegacyFedAvg(
            fraction_evaluate=0,
            min_fit_clients=NODES,
            min_available_clients=NODES,
            initial_parameters=ndarrays_to_parameters([np.array([9.0, -4.0])]),
            evaluate_fn=lambda number, arrays, config: found.update(x=arrays[0]),
        )
        return ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=3))

    def client_fn(context):
        return Client(context.node_config["partition-id"]).to_client()

    return ServerApp(server_fn=server_fn), ClientApp(client_fn)


def outcome(app, simulate, **options):
    found = {}
    simulate(*app(found), NODES, **options)
    return found | {"x": found["x"].round(11).tolist()}
