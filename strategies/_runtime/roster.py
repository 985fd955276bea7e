"""Who the nodes are. Node ids are random, so clients are ordered by what they call themselves."""

from collections.abc import Mapping

from fedroot._errors import InputError
from fedroot._types import Payload


def _identity(hello: Payload) -> int | str:
    if "site" in hello:
        return str(hello["site"])
    if "partition-id" in hello:
        return int(hello["partition-id"])
    raise InputError("A node does not say who it is. Give it a partition-id or site node config.")


class Roster:
    """Client i is called `names[i]` and is served by node `nodes[i]`."""

    def __init__(self, hellos: Mapping[int, Payload]) -> None:
        node_of: dict[int | str, int] = {}
        for node, hello in hellos.items():
            name = _identity(hello)
            if node_of.setdefault(name, node) != node:
                raise InputError(f"Two nodes call themselves {name!r}. Give each its own name.")
        self.names = sorted(node_of, key=lambda name: (isinstance(name, str), name))
        self.nodes = [node_of[name] for name in self.names]
        self.index = {node: client for client, node in enumerate(self.nodes)}

    def replace(self, node: int, hello: Payload) -> None:
        """Follow a client that came back under a new node id. Strangers are ignored."""
        name = _identity(hello)
        if name in self.names:
            client = self.names.index(name)
            del self.index[self.nodes[client]]
            self.nodes[client], self.index[node] = node, client
