"""Calls as Flower messages on any Grid."""

import logging
import time
from collections.abc import Iterable, Mapping, Sequence

from flwr.app import Message
from flwr.serverapp import Grid

from fedroot._errors import ClientsGoneError
from fedroot._flower import ensure_identity
from fedroot._types import Payload
from fedroot._wire import HELLO, Form, count_bytes, decode, encode, encode_arrays
from fedroot.strategies._runtime.roster import Roster
from fedroot.strategies._runtime.transport import Answers, Call, Transport

logger = logging.getLogger("fedroot")

_POLL_SECONDS = 0.1
_WAIT_SECONDS = 600.0  # For nodes to connect, where no timeout is set.
_GREETED_AT_ONCE = 1024


class GridTransport(Transport):
    """Making one waits until `nodes` nodes, and as many as they say they are, have connected.

    Nodes that leave `attempts` greetings in a row unanswered are given up on.
    """

    def __init__(
        self, grid: Grid, *, timeout: float | None = None, nodes: int = 1, attempts: int = 40
    ) -> None:
        ensure_identity()
        self.grid = grid
        self._greetings = 0
        self.roster = self._meet(timeout, nodes, attempts)
        self.names = self.roster.names

    def exchange(self, call: Call) -> Answers:
        return self.answers(call, self.deliver(self.messages(call), call.timeout))

    def messages(self, call: Call) -> list[Message]:
        """One message for each client of the call."""
        return self._address(call, {self.roster.nodes[c]: own for c, own in call.own.items()})

    def deliver(self, messages: list[Message], timeout: float | None) -> Iterable[Message]:
        return self.grid.send_and_receive(messages, timeout=timeout)

    def replies(self, call: Call, messages: Iterable[Message]) -> dict[int, Payload]:
        """The reply or the fault of each client that gave one, in the call's order."""
        by_node, nodes = self._sift(call, messages), self.roster.nodes
        return {client: by_node[nodes[client]] for client in call.own if nodes[client] in by_node}

    def answers(self, call: Call, messages: Iterable[Message]) -> Answers:
        replies = self.replies(call, messages)
        sound = {client: reply for client, reply in replies.items() if "fault" not in reply}
        faults = {client: reply for client, reply in replies.items() if "fault" in reply}
        return Answers(call.form.total(map(sound.get, call.own)), list(sound), faults)

    def reconnect(self, call: Call) -> None:
        strangers = sorted(set(self.grid.get_node_ids()) - self.roster.index.keys())
        for node, hello in self._greet(strangers, call.round, call.timeout).items():
            if "fault" not in hello:
                self.roster.replace(node, hello)

    def _address(self, call: Call, own: Mapping[int, Payload]) -> list[Message]:
        arrays, size, group = encode_arrays(call.shared), count_bytes(call.shared), str(call.round)
        messages = []
        for node, numbers in own.items():
            self.bytes_down += size + count_bytes(numbers)
            content = encode(call.shared | numbers, arrays)
            messages.append(
                Message(content, node, call.message_type, ttl=call.timeout, group_id=group)
            )
        return messages

    def _sift(self, call: Call, messages: Iterable[Message]) -> dict[int, Payload]:
        """The replies to this call by node, less late and repeated ones.

        A failed or malformed reply comes back as a fault, like those that clients report.
        """
        sifted: dict[int, Payload] = {}
        for message in messages:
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
            if reply.pop("ticket", None) != call.shared["ticket"]:
                logger.info("Round %d: ignored a late reply from node %d.", call.round, node)
            elif node not in sifted or "fault" in sifted[node]:
                flaw = None if "fault" in reply else call.form.flaw(reply)
                sifted[node] = {"fault": "malformed", "detail": flaw} if flaw else reply
        return sifted

    def _greet(
        self, nodes: Sequence[int], round_number: int, timeout: float | None
    ) -> dict[int, Payload]:
        """Ask nodes who they are."""
        hellos: dict[int, Payload] = {}
        for first in range(0, len(nodes), _GREETED_AT_ONCE):
            asked: dict[int, Payload] = {n: {} for n in nodes[first : first + _GREETED_AT_ONCE]}
            self._greetings += 1
            shared = {"verb": HELLO, "ticket": self._greetings}
            call = Call(round_number, "query", shared, {}, Form({}), timeout)
            replies = self._sift(call, self.deliver(self._address(call, asked), timeout))
            hellos |= {node: reply for node, reply in replies.items() if node in asked}
        return hellos

    def _meet(self, timeout: float | None, expected: int, most_attempts: int) -> Roster:
        hellos: dict[int, Payload] = {}
        attempts, reason = 0, "no reply"
        deadline = time.monotonic() + (timeout or _WAIT_SECONDS)
        while True:
            strangers = sorted(set(self.grid.get_node_ids()) - hellos.keys())
            if not strangers and len(hellos) >= expected:
                return Roster(hellos)
            if attempts >= most_attempts or (not strangers and time.monotonic() > deadline):
                total = max(expected, len(hellos) + len(strangers))
                raise ClientsGoneError(f"Only {len(hellos)} of {total} nodes answered ({reason}).")
            if not strangers:
                time.sleep(_POLL_SECONDS)
                continue
            attempts += 1
            for node, hello in self._greet(strangers, 0, timeout).items():
                if "fault" in hello:
                    reason = hello.get("detail", reason)
                else:
                    hellos[node], attempts = hello, 0
                    expected = max(expected, int(hello.get("num-partitions", 0)))
