"""The sites as a ServerApp sees them: named by their keys, and often slow or away."""

import logging
import shlex
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from flwr.app import Message
from flwr.serverapp import Grid

from fedroot._errors import ClientsGoneError
from fedroot._types import Payload
from fedroot._wire import Fault
from fedroot.server._deploy.delivery import Delivery
from fedroot.strategies import (
    Answers,
    Call,
    Exchanges,
    GridTransport,
    MaskedTransport,
    Patience,
    Roster,
)

logger = logging.getLogger("fedroot")

RETRY_SECONDS = 1.0  # between requests while every site that is asked is away, or awaits approval
SLOW_SECONDS = 20.0  # after which the sites that have yet to answer are named
FAILURES = 5  # A site that fails so many requests in a row is given up on, however quickly.


def _gone(cause: str, names: Iterable[object]) -> ClientsGoneError:
    options = " ".join(f"--without {shlex.quote(str(name))}" for name in names)
    instead = f", or go on with {options}" if options else ""
    return ClientsGoneError(f"{cause} Mend that and try again{instead}.")


class SiteTransport(GridTransport):
    """Knows the sites by the names under which the server registered their keys.

    `waiting(clients, seconds)` is called while those sites have not answered. It may raise.
    """

    def __init__(
        self,
        grid: Grid,
        home: Path,
        names: Sequence[str],
        patience: float,
        tell: Callable[[str], None],
        waiting: Callable[[list[int], float], None],
    ) -> None:
        self._wanted, self._patience, self._tell, self._waiting = names, patience, tell, waiting
        self.jobs: dict[str, bytes] = {}  # The requests that have prepared each site so far.
        self.unprepared: set[int] = set()  # The sites that get their job with each request.
        self._delivery = Delivery(grid, home)
        super().__init__(grid)

    def messages(self, call: Call) -> list[Message]:
        told = {c: self.jobs.get(str(self.names[c])) for c in self.unprepared}
        jobs = {client: {"site_job": job} for client, job in told.items() if job}
        own = {client: numbers | jobs.get(client, {}) for client, numbers in call.own.items()}
        return super().messages(replace(call, own=own))

    def deliver(self, messages: list[Message], timeout: float | None) -> Iterable[Message]:
        assert timeout is not None, "a deployed run has a timeout"

        def waiting(nodes: list[int], seconds: float) -> None:
            self._waiting([self.roster.index[node] for node in nodes], seconds)

        replies = self._delivery.deliver(messages, timeout, waiting)
        if not replies:
            self.pause()
        return replies

    def pause(self) -> None:
        """Wait a little before asking again."""
        self._waiting([], 0.0)
        time.sleep(RETRY_SECONDS)

    def replies(self, call: Call, messages: Iterable[Message]) -> dict[int, Payload]:
        replies = super().replies(call, messages)
        for client, reply in replies.items():
            if "fault" not in reply:
                self.unprepared.discard(client)
        return replies

    def reconnect(self, call: Call) -> None:
        for name, node in self._connected().items():  # A new key brings a new node id.
            self.roster.replace(node, {"site": name})

    def _connected(self) -> dict[str, int]:
        """Node ids by the name under which the server registered each key."""
        nodes = self.grid.get_nodes()
        return {node.name: node.node_id for node in nodes if node.name in self._wanted}

    def _meet(self, timeout: float | None, expected: int, most_attempts: int) -> Roster:
        started, told = time.monotonic(), None
        while len(nodes := self._connected()) < len(self._wanted):
            absent = [name for name in self._wanted if name not in nodes]
            missing = ", ".join(map(repr, absent))
            if time.monotonic() - started > self._patience:
                raise _gone(f"No connection from {missing} in {self._patience:g} s.", absent)
            if missing != told:
                self._tell(f"Waiting up to {self._patience:g} s for {missing} to connect.")
                told = missing
            self.pause()
        return Roster({node: {"site": name} for name, node in nodes.items()})


class Sites(Exchanges):
    """Exchanges with the named sites. One that is silent for `patience` seconds is gone.

    `tell` takes remarks for the user. `check` is called while waiting, and raises to stop the run.
    """

    def __init__(
        self,
        grid: Grid,
        names: Sequence[str],
        *,
        home: Path,
        timeout: float,
        patience: float,
        tell: Callable[[str], None],
        check: Callable[[], None],
    ) -> None:
        self._seconds, self._tell, self._check = patience, tell, check
        self._silent_since: dict[int, float] = {}
        self._failures: dict[int, int] = {}
        self._slow: set[int] = set()
        self._undecided: dict[int, str] = {}  # What each site that awaits approval last said.
        self.link = SiteTransport(grid, home, names, patience, tell, self._waiting)
        super().__init__(self.link, Patience(timeout, strict=False))
        self.batch = max(self.batch, self.size)  # Every further batch would cost seconds.

    def mask(self, run: str, roster: Mapping[str, str]) -> None:
        """From now on see only sums over groups. `roster` has each site's public key."""
        self.transport = MaskedTransport(self.link, run=run, roster=roster)

    def receive(self, call: Call, answers: Answers) -> None:
        super().receive(call, answers)
        if not answers.answered and self._undecided.keys() & answers.faults.keys():
            self.link.pause()

    def check_attendance(self) -> None:
        """Stop the run if a site has been silent for too long, or keeps failing."""
        now = time.monotonic()
        gone = [c for c, since in sorted(self._silent_since.items()) if now - since > self._seconds]
        # One miss proves nothing: with a small fraction the site may not have been asked again.
        if gone := [client for client in gone if self.misses.get(client, 0) > 1]:
            cause = f"{self.describe(gone)} gave no answer for {self._seconds:g} s."
            raise _gone(cause, self._to_leave_out(gone))
        if gone := [c for c, count in sorted(self._failures.items()) if count >= FAILURES]:
            reason = self._reasons[gone[0]].rstrip(".")
            cause = f"{self.describe(gone)} failed {FAILURES} requests in a row: {reason}."
            raise _gone(cause, self._to_leave_out(gone))

    def _to_leave_out(self, gone: list[int]) -> list[int | str]:
        """A masked run goes on only without whole groups, and only if some group is left."""
        hit = [group for group in self.transport.groups if set(group) & set(gone)]
        if hit and len(hit) == len(self.transport.groups):
            return []
        return [self.link.names[client] for client in sorted(set(gone).union(*hit))]

    def _waiting(self, clients: list[int], seconds: float) -> None:
        self._check()
        if (slow := sorted(set(clients) - self._slow)) and seconds > SLOW_SECONDS:
            self._slow.update(slow)
            self._tell(f"Round {self.round}: waiting for {self.describe(slow)}.")

    def _is_back(self, client: int) -> None:
        if self._silent_since.pop(client, None) is not None:
            self._slow.discard(client)
            self._tell(f"Round {self.round}: {self.link.label(client)} answers again.")

    def _heard(self, client: int) -> None:
        super()._heard(client)
        self._failures.pop(client, None)
        self._undecided.pop(client, None)
        self._is_back(client)

    def _fault(self, client: int, reply: Payload) -> None:
        self._is_back(client)
        if reply["fault"] == Fault.UNPREPARED:
            label = self.link.label(client)
            logger.warning("Round %d: %s lost its prepared rows.", self.round, label)
            self.link.unprepared.add(client)
            self._miss(client, "it does not keep its prepared rows")
        elif reply["fault"] == Fault.NEW_KEY:
            self._miss(client, "it does not keep its masking key")
        elif reply["fault"] == Fault.WAITING:
            self._await_approval(client, str(reply.get("detail", "")))
        else:
            super()._fault(client, reply)

    def _await_approval(self, client: int, detail: str) -> None:
        """The site has answered, so it is not gone, however long its operator takes."""
        self.misses.pop(client, None)
        self._failures.pop(client, None)
        if self._undecided.get(client) != detail:
            self._undecided[client] = detail
            self._tell(f"Waiting for {self.link.label(client)}: {detail}")

    def _miss(self, client: int, reason: str) -> None:
        super()._miss(client, reason)
        if reason != "no reply":
            self._failures[client] = self._failures.get(client, 0) + 1
        elif client not in self._silent_since:
            self._silent_since[client] = time.monotonic()
            self._slow.add(client)
            self._tell(
                f"Round {self.round}: no answer from {self.link.label(client)}. "
                f"It has {self._seconds:g} s to come back."
            )
