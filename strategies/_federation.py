"""The clients as the server sees them, and the server's half of the pending/commit rule."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from flwr.app import Message
from flwr.serverapp import Grid

from fedroot._errors import OperatorError
from fedroot._types import Payload
from fedroot._wire.records import Fault
from fedroot.strategies._exchange import ClientsGoneError, DivergedError, Patience, Request, Traits
from fedroot.strategies._post import Post, logger
from fedroot.strategies._roster import Roster

_HELLO = Request("hello", stateful=False, message_type="query")
_TRAITS = Request("traits", expect={"rows": ()}, stateful=False, message_type="query")
# A census asks at once as many clients as have this many numbers to say, with their envelopes.
_CENSUS_NUMBERS = 1_000_000
_POLL_SECONDS = 0.1
_WAIT_SECONDS = 600.0  # For nodes to connect, where no timeout is set.


class Federation:
    """Asks clients by index. Per client it keeps a name, a node id and two counters."""

    def __init__(self, grid: Grid, patience: Patience) -> None:
        self.post = Post(grid, patience.timeout)
        self.patience = patience
        self.roster = self._meet()
        self.size = len(self.roster.nodes)
        # The fewest clients that a census asks at once.
        self.batch = 32
        # NaN at a point with entries beyond this means divergence, not a broken operator.
        self.sane_size = np.inf
        # Set when a client lost its state: the server's means are then wrong.
        self.needs_rebuild = False
        self.acks = np.zeros(self.size, dtype=np.int64)
        self.misses: dict[int, int] = {}  # Requests in a row that a client left unanswered.
        self._reasons: dict[int, str] = {}

    def traits(self) -> Traits:
        """Ask every client what its operator offers."""
        return Traits.merge(reply for _, reply in self.census(_TRAITS))

    def address(
        self,
        request: Request,
        clients: Sequence[int],
        extra: Callable[[int], Payload] | None = None,
    ) -> list[Message]:
        """The messages that ask `clients`. `extra(client)` adds that client's own numbers."""
        if any(self.misses.get(client, 0) > 1 for client in clients):
            self._follow_restarted_nodes()
        extras = {}
        for client in clients:
            own = extra(client) if extra else {}
            if request.stateful:
                own["ack"] = int(self.acks[client])
            extras[self.roster.nodes[client]] = own
        return self.post.address(request, extras)

    def receive(
        self, request: Request, clients: Sequence[int], messages: Iterable[Message]
    ) -> dict[int, Payload]:
        """The sound replies, in the order of `clients`. The others count as not sampled."""
        sifted = self.post.sift(request, messages)
        replies = {}
        for client in clients:
            reply = sifted.get(self.roster.nodes[client])
            if reply is None:
                self._miss(client, "no reply")
            elif "fault" in reply:
                self._fault(client, reply)
            else:
                self.misses.pop(client, None)
                replies[client] = reply
        return replies

    def acknowledge(self, clients: Iterable[int]) -> None:
        """Record that these clients' replies to the open exchange were applied."""
        self.acks[list(clients)] = self.post.ticket

    def census(self, request: Request) -> Iterator[tuple[int, Payload]]:
        """Every client's reply in client order, asking again until each answers or is gone."""
        numbers = sum(math.prod(shape) for shape in request.expect.values())
        batch = max(self.batch, _CENSUS_NUMBERS // (numbers + 500))
        for first in range(0, self.size, batch):
            clients = range(first, min(first + batch, self.size))
            replies: dict[int, Payload] = {}
            while waiting := [client for client in clients if client not in replies]:
                messages = self.post.deliver(self.address(request, waiting))
                answered = self.receive(request, waiting, messages)
                if request.stateful:
                    self.acknowledge(answered)
                replies |= answered
                self.check_attendance()
            yield from sorted(replies.items())

    def mean(self, request: Request) -> Payload:
        """The mean of each field over all clients; the maximum for fields named "max_…"."""
        total: Payload = {}
        for _, reply in self.census(request):
            for key, value in reply.items():
                if key not in total:
                    total[key] = np.array(value, dtype=np.float64)
                else:
                    combine = np.maximum if key.startswith("max_") else np.add
                    combine(total[key], value, out=total[key])
        means = {k: v if k.startswith("max_") else v / self.size for k, v in total.items()}
        return {key: value if value.ndim else float(value) for key, value in means.items()}

    def check_attendance(self) -> None:
        """Stop the run if some client has missed too many requests in a row."""
        limit = self.patience.misses
        if gone := sorted(client for client, count in self.misses.items() if count >= limit):
            raise ClientsGoneError(
                f"{self.describe(gone)} missed {limit} requests in a row "
                f"({self._reasons.get(gone[0], 'no reply')}).",
                gone,
            )

    def describe(self, clients: Sequence[int]) -> str:
        """Some clients' names, for a message."""
        named = ", ".join(self.roster.label(client) for client in clients[:5])
        return named + (f" and {len(clients) - 5} more" if len(clients) > 5 else "")

    def snapshot(self) -> Payload:
        return {
            "names": self.roster.names,
            "acks": self.acks,
            "needs_rebuild": self.needs_rebuild,
            "ticket": self.post.ticket,
            "bytes_up": self.post.bytes_up,
            "bytes_down": self.post.bytes_down,
        }

    def restore(self, snapshot: Payload) -> None:
        if snapshot["names"] != self.roster.names:
            differing = sorted(map(str, set(snapshot["names"]) ^ set(self.roster.names)))
            raise ClientsGoneError(f"The clients differ from the run's: {', '.join(differing)}.")
        self.acks = np.array(snapshot["acks"])
        self.needs_rebuild = snapshot["needs_rebuild"]
        self.post.ticket = max(self.post.ticket, snapshot["ticket"])
        self.post.bytes_up, self.post.bytes_down = snapshot["bytes_up"], snapshot["bytes_down"]

    def _fault(self, client: int, reply: Payload) -> None:
        fault, label = reply["fault"], self.roster.label(client)
        detail = str(reply.get("detail", fault))
        if fault == Fault.LOST:
            logger.warning("Round %d: %s lost its state; rebuilding.", self.post.round, label)
            self.acks[client] = 0
            self.needs_rebuild = True
            self.misses.pop(client, None)
        elif fault == Fault.OVERFLOW or reply.get("size", 0.0) > self.sane_size:
            raise DivergedError(f"{label} overflowed")
        elif fault in (Fault.OPERATOR, Fault.NOT_FINITE) and self.patience.strict:
            raise operator_error(label, self.post.round, detail)
        else:
            logger.warning("Round %d: %s is left out: %s", self.post.round, label, detail)
            self._miss(client, detail)

    def _miss(self, client: int, reason: str) -> None:
        self.misses[client] = self.misses.get(client, 0) + 1
        self._reasons[client] = reason
        logger.info("Round %d: %s: %s.", self.post.round, self.roster.label(client), reason)

    def _hello(self, nodes: Sequence[int]) -> dict[int, Payload]:
        hellos = {}
        for first in range(0, len(nodes), 1024):
            asked: dict[int, Payload] = {node: {} for node in nodes[first : first + 1024]}
            replies = self.post.sift(_HELLO, self.post.deliver(self.post.address(_HELLO, asked)))
            hellos.update({node: reply for node, reply in replies.items() if node in asked})
        return hellos

    def _meet(self) -> Roster:
        """Wait until the expected nodes have connected, and all that did have said who they are."""
        hellos: dict[int, Payload] = {}
        expected, attempts, reason = self.patience.nodes, 0, "no reply"
        deadline = time.monotonic() + (self.patience.timeout or _WAIT_SECONDS)
        while True:
            strangers = sorted(set(self.post.grid.get_node_ids()) - hellos.keys())
            if not strangers and len(hellos) >= expected:
                return Roster(hellos)
            if attempts >= self.patience.misses or (not strangers and time.monotonic() > deadline):
                total = max(expected, len(hellos) + len(strangers))
                raise ClientsGoneError(f"Only {len(hellos)} of {total} nodes answered ({reason}).")
            if not strangers:
                time.sleep(_POLL_SECONDS)
                continue
            attempts += 1
            for node, hello in self._hello(strangers).items():
                if "fault" in hello:
                    reason = hello.get("detail", reason)
                else:
                    hellos[node], attempts = hello, 0
                    expected = max(expected, int(hello.get("num-partitions", 0)))

    def _follow_restarted_nodes(self) -> None:
        strangers = sorted(set(self.post.grid.get_node_ids()) - self.roster.index.keys())
        for node, hello in self._hello(strangers).items():
            if "fault" not in hello:
                self.roster.replace(node, hello)


def operator_error(label: str, round_number: int, detail: str) -> OperatorError:
    """The error for a broken operator, which names the client and the round."""
    when = f"round {round_number}" + ("" if round_number else " (set-up)")
    return OperatorError(f"In {when}, {label} failed: {detail.rstrip('.')}.")
