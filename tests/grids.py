"""A Flower grid in plain sight, for tests that meddle with messages or nodes."""

from flwr.app import Context, RecordDict

from fedroot._flower import ensure_identity
from fedroot.clients import client_app


class LocalGrid:
    """Node `2 + i` is client i. It shares no code with the engines."""

    def __init__(self, operators, halves=()):
        ensure_identity()
        self._nodes, self._contexts = range(2, 2 + len(operators)), {}
        self._app = client_app(
            lambda context: operators[context.node_config["partition-id"]], halves=halves
        )

    def context(self, node):
        if node not in self._contexts:
            config = {"partition-id": node - 2, "num-partitions": len(self._nodes)}
            self._contexts[node] = Context(1, node, config, RecordDict(), {})
        return self._contexts[node]

    def get_node_ids(self):
        return self._nodes

    def send_and_receive(self, messages, *, timeout=None):
        return list(self._process(list(messages), timeout))

    def _process(self, messages, timeout):
        return [self._app(m, self.context(m.metadata.dst_node_id)) for m in messages]
