"""The engine `local`: the clients run in this process, one after another."""

from collections.abc import Sequence
from typing import Any

from fedroot._types import Operator
from fedroot.server._engines.engine import Engine
from fedroot.server._engines.host import Host, Item, Program, Work
from fedroot.server._engines.memory import state_budget
from fedroot.server._engines.store import State, Store


class LocalEngine(Engine):
    """A slow client cannot be cut short here, but its reply is late all the same."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        self._host = Host(operators, state_budget())
        super().__init__(len(operators))

    def spread(self, work: Work, items: Sequence[Item], timeout: float | None = None) -> list[Any]:
        return [work(self._host, 0, items)]

    def close(self) -> None:
        self._clear()

    def _install(self, program: Program) -> None:
        self._host.program = program

    def _clear(self) -> None:
        self._host.states.close()

    def _settle(self, acks: list[tuple[int, int]]) -> None:
        self._host.settle(acks)

    def _gather(self) -> Store:
        return self._host.states

    def _put(self, client: int, state: State) -> None:
        self._host.states[client] = state
