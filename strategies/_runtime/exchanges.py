"""Requests out and totals in: the server's half of the commit-or-discard rule, and attendance."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedroot._errors import ClientsGoneError, DivergedError, InputError, OperatorError
from fedroot._types import Payload
from fedroot._wire import (
    Fault,
    Form,
    Total,
    cast_arrays,
    flatten,
    form_of,
    is_stateful,
    per_client_fields,
    verb_of,
)
from fedroot.messages import Request
from fedroot.strategies._runtime.transport import Answers, Call, Transport

logger = logging.getLogger("fedroot")

# A request to all goes at once to as many clients as have this many numbers to say.
_NUMBERS_AT_ONCE = 1_000_000
_ENVELOPE_NUMBERS = 500  # A message takes about as much memory as so many numbers.


@dataclass(frozen=True)
class Patience:
    """How a run treats clients that fail.

    A reply later than `timeout` seconds is ignored. A client that misses `misses` requests in a
    row is gone. With `strict`, a failing operator stops the run, as it is a bug and will recur;
    otherwise it counts as a miss.
    """

    timeout: float | None = None
    misses: int = 40
    strict: bool = True


class Exchanges:
    """Asks clients by index, one exchange at a time. Per client it keeps two counters."""

    def __init__(self, transport: Transport, patience: Patience = Patience()) -> None:
        self.transport, self.patience = transport, patience
        self.size = len(transport.names)
        self.round = 0
        self.cohort: list[int] = []  # Of that round.
        # Starting from the clock puts these tickets above those of any earlier run or process.
        self.ticket = time.time_ns()
        self.acks = np.zeros(self.size, dtype=np.int64)  # Each client's last applied exchange.
        self.misses: dict[int, int] = {}  # Requests in a row that a client left unanswered.
        self._reasons: dict[int, str] = {}
        # Set when a client lost its state: the server's means are then wrong.
        self.needs_rebuild = False
        # The driver sets these once it knows the problem.
        self.dimension = 0
        self.dtype = np.dtype(np.float64)
        self.common: Payload = {}  # Sent with every request.
        self.probability: Callable[[int], float] = lambda client: 1.0
        self.batch = 32  # The fewest clients that a request to all goes to at once.
        self.sane_size = np.inf  # NaN beyond this means divergence, not a broken operator.

    def call(
        self,
        request: Request[Any],
        clients: Sequence[int],
        message_type: str = "train",
        in_round: bool = False,
    ) -> Call:
        """Open an exchange with these clients."""
        own: dict[int, Payload] = {client: {} for client in clients}
        wanted = per_client_fields(request) | ({"ack"} if is_stateful(request) else set())
        sources = {"p": self.probability, "client": int, "ack": self.acks.item}
        for name in sorted(wanted):
            for client, numbers in own.items():
                numbers[name] = sources[name](client)
        shared = {**self.common, **flatten(request), "verb": verb_of(request)}
        return self._open(shared, own, form_of(request, self.dimension), message_type, in_round)

    def receive(self, call: Call, answers: Answers) -> None:
        """Note who answered. The others count as not sampled, and their faults may end the run."""
        answered = {*answers.answered, *answers.spare}
        for client in call.own:
            if client in answered:
                self._heard(client)
            elif client in answers.faults:
                self._fault(client, answers.faults[client])
            else:
                self._miss(client, "no reply")

    def acknowledge(self, call: Call, clients: Sequence[int]) -> None:
        """Record that these clients' replies were applied, if they changed any state."""
        if clients and "ack" in call.own[clients[0]]:
            self.acks[clients] = call.shared["ticket"]

    def ask_all(
        self, request: Request[Any], message_type: str = "", among: Sequence[int] = ()
    ) -> tuple[Form, Total]:
        """The sum of every client's reply, asking again until each answers or is gone.

        `among` limits it to these clients.
        """
        message_type = message_type or ("train" if is_stateful(request) else "query")
        form = form_of(request, self.dimension)
        numbers = sum(map(math.prod, form.shapes.values())) + _ENVELOPE_NUMBERS
        batches = self.transport.batches(max(self.batch, _NUMBERS_AT_ONCE // numbers))

        def totals() -> Iterable[Total | None]:
            for waiting in [among] if among else batches:
                while waiting:
                    call = self.call(request, waiting, message_type)
                    answers = self.transport.exchange(call)
                    self.receive(call, answers)
                    self.acknowledge(call, answers.answered)
                    waiting = sorted(set(waiting).difference(answers.answered))
                    self.check_attendance()
                    yield answers.total

        total = form.total(totals())
        assert total is not None
        return form, total

    def check_attendance(self) -> None:
        """Stop the run if some client has missed too many requests in a row."""
        limit = self.patience.misses
        if gone := sorted(client for client, count in self.misses.items() if count >= limit):
            raise ClientsGoneError(
                f"{self.describe(gone)} missed {limit} requests in a row "
                f"({self._reasons.get(gone[0], 'no reply')})."
            )

    def reason_for_absence(self) -> str:
        """Why the first of the clients that left their last request unanswered did so."""
        client = min(self.misses)
        return f"{self.transport.label(client)}: {self._reasons[client]}"

    def describe(self, clients: Sequence[int]) -> str:
        """Some clients' names, for a message."""
        named = ", ".join(map(self.transport.label, clients[:5]))
        return named + (f" and {len(clients) - 5} more" if len(clients) > 5 else "")

    def snapshot(self) -> Payload:
        return {
            "names": list(self.transport.names),
            "acks": self.acks,
            "needs_rebuild": self.needs_rebuild,
            "ticket": self.ticket,
            "bytes_up": self.transport.bytes_up,
            "bytes_down": self.transport.bytes_down,
        }

    def restore(self, snapshot: Payload) -> None:
        transport = self.transport
        if snapshot["names"] != list(transport.names):
            differing = sorted(map(str, set(snapshot["names"]) ^ set(transport.names)))
            raise ClientsGoneError(f"The clients differ from the run's: {', '.join(differing)}.")
        self.acks = np.array(snapshot["acks"])
        self.needs_rebuild = snapshot["needs_rebuild"]
        self.ticket = max(self.ticket, snapshot["ticket"])
        transport.bytes_up, transport.bytes_down = snapshot["bytes_up"], snapshot["bytes_down"]

    def _open(
        self,
        shared: Payload,
        own: dict[int, Payload],
        form: Form,
        message_type: str,
        in_round: bool = False,
    ) -> Call:
        self.ticket += 1
        shared = cast_arrays(shared | {"ticket": self.ticket}, self.dtype)
        timeout, single = self.patience.timeout, self.dtype == np.float32
        call = Call(self.round, message_type, shared, own, form, timeout, in_round, single)
        if self.misses and any(self.misses.get(client, 0) > 1 for client in own):
            self.transport.reconnect(call)
        return call

    def _heard(self, client: int) -> None:
        self.misses.pop(client, None)

    def _fault(self, client: int, reply: Payload) -> None:
        fault, label = reply["fault"], self.transport.label(client)
        detail = str(reply.get("detail", fault))
        if fault == Fault.LOST:
            logger.warning("Round %d: %s lost its state; rebuilding.", self.round, label)
            # Under masking its whole group starts again. The sums before and after the rebuild
            # would otherwise differ by this client's own state.
            group = next((group for group in self.transport.groups if client in group), [client])
            self.acks[list(group)] = 0
            self.needs_rebuild = True
            self.misses.pop(client, None)
        elif fault == Fault.OVERFLOW or reply.get("size", 0.0) > self.sane_size:
            raise DivergedError(f"{label} overflowed")
        elif fault == Fault.REFUSED and self.patience.strict:
            raise InputError(detail)
        elif fault in (Fault.OPERATOR, Fault.NOT_FINITE) and self.patience.strict:
            raise operator_error(label, self.round, detail)
        else:
            logger.warning("Round %d: %s is left out: %s", self.round, label, detail)
            self._miss(client, detail)

    def _miss(self, client: int, reason: str) -> None:
        self.misses[client] = self.misses.get(client, 0) + 1
        self._reasons[client] = reason
        logger.info("Round %d: %s: %s.", self.round, self.transport.label(client), reason)


def operator_error(label: str, round_number: int, detail: str) -> OperatorError:
    """The error for a broken operator, which names the client and the round."""
    when = f"round {round_number}" + ("" if round_number else " (set-up)")
    return OperatorError(f"In {when}, {label} failed: {detail.rstrip('.')}.")
