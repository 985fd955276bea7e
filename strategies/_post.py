"""Requests out and replies in: tickets, byte counts, and the sifting of what comes back."""

import logging
import time
from collections.abc import Iterable, Mapping

import numpy as np
from flwr.app import Message
from flwr.serverapp import Grid

from fedroot._flower import ensure_identity
from fedroot._types import Payload
from fedroot._wire.records import cast_arrays, count_bytes, decode, encode, encode_arrays, is_finite
from fedroot.strategies._exchange import Request

logger = logging.getLogger("fedroot")


class Post:
    """One exchange at a time over a Grid, addressed by node id."""

    def __init__(self, grid: Grid, timeout: float | None) -> None:
        ensure_identity()
        self.grid = grid
        self.timeout = timeout
        self.round = 0
        self.dtype = np.dtype(np.float64)
        self.common: Payload = {}  # Sent with every request.
        self.bytes_up = self.bytes_down = 0
        # Starting from the clock puts these tickets above those of any earlier run or process.
        self.ticket = time.time_ns()

    def address(self, request: Request, extras: Mapping[int, Payload]) -> list[Message]:
        """Open an exchange: one message per node of `extras`, with that node's own numbers."""
        self.ticket += 1
        shared = {**self.common, **request.payload, "verb": request.verb, "ticket": self.ticket}
        shared = cast_arrays(shared, self.dtype)
        arrays, size, group = encode_arrays(shared), count_bytes(shared), str(self.round)
        messages = []
        for node, extra in extras.items():
            self.bytes_down += size + count_bytes(extra)
            content = encode(shared | extra, arrays)
            messages.append(
                Message(content, node, request.message_type, ttl=self.timeout, group_id=group)
            )
        return messages

    def deliver(self, messages: list[Message]) -> Iterable[Message]:
        return self.grid.send_and_receive(messages, timeout=self.timeout)

    def sift(self, request: Request, replies: Iterable[Message]) -> dict[int, Payload]:
        """The open exchange's replies by node, less late and repeated ones.

        A failed or malformed reply comes back as a fault, like those that clients report.
        """
        sifted: dict[int, Payload] = {}
        for message in replies:
            node = message.metadata.src_node_id
            if message.has_error():
                sifted.setdefault(node, {"fault": "failed", "detail": message.error.reason})
                continue
            try:
                reply = decode(message.content)
            except (ValueError, TypeError, EOFError) as error:
                sifted.setdefault(node, {"fault": "malformed", "detail": f"unreadable: {error}"})
                continue
            self.bytes_up += count_bytes(reply)
            if reply.pop("ticket", None) != self.ticket:
                logger.info("Round %d: ignored a late reply from node %d.", self.round, node)
            elif node not in sifted or "fault" in sifted[node]:
                flaw = None if "fault" in reply else _flaw(reply, request)
                sifted[node] = {"fault": "malformed", "detail": flaw} if flaw else reply
        return sifted


def _flaw(reply: Payload, request: Request) -> str | None:
    for key, shape in request.expect.items():
        if key in request.optional and key not in reply:
            continue
        value = reply.get(key)
        if not isinstance(value, (np.ndarray, int, float)):
            return f"its reply has no {key}"
        if getattr(value, "shape", ()) != shape:
            return f"its reply's {key} has shape {np.shape(value)} instead of {shape}"
    return None if is_finite(reply) else "its reply holds NaN or infinity"
