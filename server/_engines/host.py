"""A process's share of the clients. `local` has one host, and `ray` has one on each worker."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from flwr.app import Context, Message

from fedroot._types import Operator, Payload
from fedroot.clients import Ledger
from fedroot.server._engines.store import State, Store

App = Callable[[Message, Context], Message]
Item = tuple[int, Any]  # A client, and what a piece of work has for it alone.


class Responds(Protocol):
    """What answers requests at the clients: a `Responder`, or anything that wraps one."""

    def answer(
        self, request: Payload, ledger: Ledger, load_operator: Callable[[], Operator]
    ) -> tuple[Payload, Ledger]: ...


class Program(NamedTuple):
    """What the clients run: `responder` for calls, and `app` for Flower's messages."""

    responder: Responds
    seed: int
    app: App | None = None


class Host:
    """The operators, states and program that work is done with."""

    program: Program

    def __init__(self, operators: Sequence[Operator], state_budget: float) -> None:
        self.operators, self.states = operators, Store(state_budget)

    def settle(self, acks: Sequence[tuple[int, int]]) -> None:
        """Keep for each of these clients only the state that its `ack` names."""
        for client, ack in acks:
            ledger, records = self.states[client]
            self.states[client] = State(ledger.settled(ack), records)


class Work(Protocol):
    """Something to do for a list of items. It travels to the hosts, and each does a part of it.

    The outcome must depend only on the work, the items and those clients' states.
    """

    @property
    def stateful(self) -> bool:
        """Whether it reads or changes the clients' states."""

    def __call__(self, host: Host, first: int, items: Sequence[Item]) -> Any:
        """Do the part that starts at place `first` of the list."""
