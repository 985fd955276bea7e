"""Requests to sites and their replies, through a SuperLink, with no wait that can be spared."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path

from flwr.app import Message
from flwr.serverapp import Grid

from fedroot._flower import open_mailbox
from fedroot._wire import unwrap, wrap
from fedroot.server._deploy.hosting import ring

# Replies are looked for after a tenth of the time waited so far, within these bounds.
POLL_SECONDS = (0.02, 0.5)
ROLL_CALL_SECONDS = 1.0  # between questions to the SuperLink about who is connected


class Delivery:
    """Carries messages over `grid`. `home` has the server's Flower files, and its gate's bell."""

    def __init__(self, grid: Grid, home: Path) -> None:
        self._grid, self._home, self._mailbox = grid, home, open_mailbox(grid)
        self._connected_at: dict[int, str] = {}
        self._roll_call_due = 0.0

    def deliver(
        self, messages: list[Message], timeout: float, waiting: Callable[[list[int], float], None]
    ) -> list[Message]:
        """The replies that come within `timeout`.

        Nothing is sent to a node that is away, and none is waited for once its connection has
        ended. `waiting(nodes, seconds)` is called while those nodes have not answered.
        """
        connections = self._connections([message.metadata.dst_node_id for message in messages])
        pending = self._send([m for m in messages if m.metadata.dst_node_id in connections])
        replies, started, waited = [], time.monotonic(), 0.0
        unanswered = set(pending)
        while pending and waited < timeout:
            waiting(list(pending.values()), waited)
            time.sleep(min(max(POLL_SECONDS[0], waited / 10), POLL_SECONDS[1]))
            waited, now = time.monotonic() - started, self._connections()
            for receipt, reply in self._mailbox.collect(pending).items():
                node = pending.pop(receipt, None)
                # The SuperLink answers for a node that is away, which is the same as silence.
                if reply is not None and reply.metadata.src_node_id == node:
                    if reply.has_content():
                        reply.content = unwrap(reply.content)
                    replies.append(reply)
                    unanswered.remove(receipt)
            pending = {k: n for k, n in pending.items() if now.get(n) == connections[n]}
        self._mailbox.withdraw(unanswered)
        return replies

    def _send(self, messages: list[Message]) -> dict[str, int]:
        """Push the messages, and return each one's node by its receipt."""
        if not messages:
            return {}
        nodes = [message.metadata.dst_node_id for message in messages]
        for message in messages:
            message.content = wrap(message.content)
        receipts = self._grid.push_messages(messages)
        ring(self._home)
        return {receipt: node for receipt, node in zip(receipts, nodes, strict=False) if receipt}

    def _connections(self, wanted: Iterable[int] = ()) -> dict[int, str]:
        """When each node connected, as lately heard, or just now if a `wanted` node was away."""
        if time.monotonic() >= self._roll_call_due or set(wanted) - self._connected_at.keys():
            nodes = self._grid.get_nodes()
            self._connected_at = {node.node_id: node.last_activated_at for node in nodes}
            self._roll_call_due = time.monotonic() + ROLL_CALL_SECONDS
        return self._connected_at
