"""The sites as a ServerApp sees them: named by their keys, and often slow or away."""

import shlex
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

from flwr.app import Message
from flwr.serverapp import Grid

from fedroot._errors import InputError
from fedroot._types import Payload
from fedroot._wire.records import Fault
from fedroot._wire.single_record import unwrap, wrap
from fedroot.strategies._exchange import ClientsGoneError, Patience, Request
from fedroot.strategies._federation import Federation
from fedroot.strategies._post import Post, logger
from fedroot.strategies._roster import Roster

POLL_SECONDS = 0.2
RETRY_SECONDS = 2.0  # between requests to sites that the SuperLink knows to be away
SLOW_SECONDS = 20.0  # after which the sites that have yet to answer are named
FAILURES = 5  # A site that fails so many requests in a row is given up on, however quickly.


def _gone(cause: str, names: Iterable[str]) -> ClientsGoneError:
    options = " ".join(f"--without {shlex.quote(name)}" for name in names)
    return ClientsGoneError(f"{cause} Mend that and try again, or go on with {options}.")


class SitePost(Post):
    """Collects replies as they come, where Flower's own grid looks every three seconds.

    `waiting(nodes, seconds)` is called while those nodes have not answered. It may raise.
    """

    def __init__(
        self, grid: Grid, timeout: float, waiting: Callable[[list[int], float], None]
    ) -> None:
        super().__init__(grid, timeout)
        self._limit, self._waiting = timeout, waiting

    def deliver(self, messages: list[Message]) -> Iterable[Message]:
        nodes = [message.metadata.dst_node_id for message in messages]
        for message in messages:
            message.content = wrap(message.content)
        receipts = self.grid.push_messages(messages)
        pending = {key: node for key, node in zip(receipts, nodes, strict=False) if key}
        replies, started, waited = [], time.monotonic(), 0.0
        while pending and waited < self._limit:
            self._waiting(list(pending.values()), waited)
            time.sleep(POLL_SECONDS)
            waited = time.monotonic() - started
            for reply in self.grid.pull_messages(list(pending)):
                # The SuperLink answers for a node that is away, which is the same as silence.
                node = pending.pop(reply.metadata.reply_to_message_id, None)
                if node == reply.metadata.src_node_id:
                    if reply.has_content():
                        reply.content = unwrap(reply.content)
                    replies.append(reply)
        while not replies and time.monotonic() - started < RETRY_SECONDS:
            self._waiting([], 0.0)
            time.sleep(POLL_SECONDS)
        return replies


class Sites(Federation):
    """A federation of the named sites. One that is silent for `patience` seconds is gone.

    `tell` takes remarks for the user. `check` is called while waiting, and raises to stop the run.
    """

    def __init__(
        self,
        grid: Grid,
        names: Sequence[str],
        *,
        timeout: float,
        patience: float,
        tell: Callable[[str], None],
        check: Callable[[], None],
    ) -> None:
        self._names, self._seconds, self._tell, self._check = names, patience, tell, check
        super().__init__(grid, Patience(timeout, strict=False))
        self.post = SitePost(grid, timeout, self._waiting)
        self.batch = max(self.batch, self.size)  # Every further batch would cost seconds.
        self.jobs: dict[str, str] = {}  # What each site needs to prepare its rows.
        self.metrics: dict[str, dict[str, float]] = {}  # Each site's, at the last evaluation.
        self._unprepared: set[int] = set()
        self._silent_since: dict[int, float] = {}
        self._failures: dict[int, int] = {}
        self._refusals: list[str] | None = None
        self._slow: set[int] = set()

    def ask_all(self, verb: str, **payload: str) -> dict[str, Payload]:
        """Every site's reply to a question about its data. Sites that refuse are named."""
        self._refusals = []
        try:
            request = Request(verb, dict(payload), stateful=False, message_type="query")
            return {self._name(client): reply for client, reply in self.census(request)}
        finally:
            self._refusals = None

    def prepare(self, jobs: dict[str, str]) -> dict[str, Payload]:
        """Have each site prepare its rows, and return its counts."""
        self.jobs, self._unprepared = jobs, set(range(self.size))
        return self.ask_all("site.prepare")

    def address(
        self,
        request: Request,
        clients: Sequence[int],
        extra: Callable[[int], Payload] | None = None,
    ) -> list[Message]:
        def own(client: int) -> Payload:
            fields = extra(client) if extra else {}
            if client in self._unprepared:
                fields["site_job"] = self.jobs[self._name(client)]
            return fields

        return super().address(request, clients, own)

    def receive(
        self, request: Request, clients: Sequence[int], messages: Iterable[Message]
    ) -> dict[int, Payload]:
        replies = super().receive(request, clients, messages)
        if self._refusals:
            raise InputError("\n".join(self._refusals))
        for client in replies:
            self._unprepared.discard(client)
            self._failures.pop(client, None)
            self._heard(client)
        return replies

    def census(self, request: Request) -> Iterator[tuple[int, Payload]]:
        for client, reply in super().census(request):
            if names := [key for key in reply if key.startswith("metric:")]:
                scores = {key.removeprefix("metric:"): reply.pop(key) for key in names}
                self.metrics[self._name(client)] = scores
            yield client, reply

    def check_attendance(self) -> None:
        """Stop the run if a site has been silent for too long, or keeps failing."""
        now = time.monotonic()
        gone = [c for c, since in sorted(self._silent_since.items()) if now - since > self._seconds]
        # One miss proves nothing: with a small fraction the site may not have been asked again.
        if gone := [client for client in gone if self.misses.get(client, 0) > 1]:
            cause = f"{self.describe(gone)} gave no answer for {self._seconds:g} s."
            raise _gone(cause, map(self._name, gone))
        if gone := [c for c, count in sorted(self._failures.items()) if count >= FAILURES]:
            reason = self._reasons[gone[0]].rstrip(".")
            cause = f"{self.describe(gone)} failed {FAILURES} requests in a row: {reason}."
            raise _gone(cause, map(self._name, gone))

    def _name(self, client: int) -> str:
        return str(self.roster.names[client])

    def _connected(self) -> dict[str, int]:
        """Node ids by the name under which the server registered each key."""
        nodes = self.post.grid.get_nodes()
        return {node.name: node.node_id for node in nodes if node.name in self._names}

    def _meet(self) -> Roster:
        started, told = time.monotonic(), None
        while len(nodes := self._connected()) < len(self._names):
            absent = [name for name in self._names if name not in nodes]
            missing = ", ".join(map(repr, absent))
            if time.monotonic() - started > self._seconds:
                raise _gone(f"No connection from {missing} in {self._seconds:g} s.", absent)
            if missing != told:
                self._tell(f"Waiting up to {self._seconds:g} s for {missing} to connect.")
                told = missing
            self._check()
            time.sleep(0.5)
        return Roster({node: {"site": name} for name, node in nodes.items()})

    def _follow_restarted_nodes(self) -> None:
        for name, node in self._connected().items():  # A new key brings a new node id.
            self.roster.replace(node, {"site": name})

    def _waiting(self, nodes: list[int], seconds: float) -> None:
        self._check()
        slow = sorted({self.roster.index[node] for node in nodes} - self._slow)
        if slow and seconds > SLOW_SECONDS:
            self._slow.update(slow)
            self._tell(f"Round {self.post.round}: waiting for {self.describe(slow)}.")

    def _heard(self, client: int) -> None:
        if self._silent_since.pop(client, None) is not None:
            self._slow.discard(client)
            self._tell(f"Round {self.post.round}: {self.roster.label(client)} answers again.")

    def _fault(self, client: int, reply: Payload) -> None:
        self._heard(client)
        if reply["fault"] == Fault.REFUSED and self._refusals is not None:
            self._refusals.append(f"Site {self._name(client)!r}: {reply['detail']}")
        elif reply["fault"] == Fault.UNPREPARED:
            logger.warning(
                "Round %d: %s lost its prepared rows.", self.post.round, self.roster.label(client)
            )
            self._unprepared.add(client)
            self._miss(client, "it does not keep its prepared rows")
        else:
            super()._fault(client, reply)

    def _miss(self, client: int, reason: str) -> None:
        super()._miss(client, reason)
        if reason != "no reply":
            self._failures[client] = self._failures.get(client, 0) + 1
        elif client not in self._silent_since:
            self._silent_since[client] = time.monotonic()
            self._slow.add(client)
            self._tell(
                f"Round {self.post.round}: no answer from {self.roster.label(client)}. "
                f"It has {self._seconds:g} s to come back."
            )
