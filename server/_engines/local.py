"""The engine `local`: the ClientApp runs in this process, one message after another."""

import time
from collections.abc import Iterator, Sequence

from flwr.app import Context, Message

from fedroot._types import Operator
from fedroot.clients import client_app
from fedroot.server._engines.grid import SimulatedGrid


class LocalGrid(SimulatedGrid):
    def __init__(self, operators: Sequence[Operator]) -> None:
        self._operators = operators
        super().__init__(len(operators))

    def reset(self, dropout: float = 0.0, seed: int = 0, halves: Sequence[type] = ()) -> None:
        super().reset(dropout, seed)
        self._app = client_app(self._operator, halves=halves)

    def _operator(self, context: Context) -> Operator:
        return self._operators[int(context.node_config["partition-id"])]

    def _process(self, messages: list[Message], timeout: float | None) -> Iterator[Message]:
        for message in messages:
            started = time.perf_counter()
            reply = self._app(message, self.context(message.metadata.dst_node_id))
            # A slow client cannot be cut short here, but its reply is late all the same.
            if timeout is None or time.perf_counter() - started <= timeout:
                yield reply
