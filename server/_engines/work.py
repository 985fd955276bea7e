"""What hosts do for a run: answer a call, or measure something at every operator."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from fedroot._errors import OperatorError
from fedroot._store import Frozen
from fedroot._types import Operator, Payload
from fedroot._wire import Form, count_bytes
from fedroot.server._engines.blocks import Block, add_blocks
from fedroot.server._engines.host import Host, Item
from fedroot.server._engines.seeding import Seeds
from fedroot.server._engines.store import State

_TICKET_BYTES = count_bytes({"ticket": 0})  # A reply on a wire repeats its request's ticket.


@dataclass
class Tally:
    """A host's part of a sum."""

    blocks: list[Block] = field(default_factory=list)
    answered: list[int] = field(default_factory=list)
    faults: dict[int, Any] = field(default_factory=dict)
    bytes_up: int = 0


@dataclass(frozen=True)
class Answer:
    """Answer a call to `size` clients, and add up the replies.

    A client's item is its own numbers and whether its reply gets through, or None if its request
    does not.
    """

    round: int
    shared: Payload
    form: Form
    size: int
    timeout: float | None
    stateful: bool

    def __call__(self, host: Host, first: int, items: Sequence[Item]) -> Tally:
        tally, places = Tally(), range(first, first + len(items))
        with Seeds(host.program.seed, self.round, self.shared["verb"]) as seeds:
            replies = self._sound_replies(host, items, seeds, tally)
            tally.blocks = add_blocks(self.form, replies, places, self.size)
        return tally

    def _sound_replies(
        self, host: Host, items: Sequence[Item], seeds: Seeds, tally: Tally
    ) -> Iterator[Payload | None]:
        shared = {key: _as_received(value) for key, value in self.shared.items()}
        for client, item in items:
            reply = item and self._reply(host, client, shared | item[0], item[1], seeds)
            if reply is None:
                yield None
                continue
            tally.bytes_up += count_bytes(reply) + _TICKET_BYTES
            if "fault" not in reply and (flaw := self.form.flaw(reply)):
                reply = {"fault": "malformed", "detail": flaw}
            if "fault" in reply:
                tally.faults[client] = reply
                yield None
            else:
                tally.answered.append(client)
                yield reply

    def _reply(
        self, host: Host, client: int, request: Payload, returns: bool, seeds: Seeds
    ) -> Payload | None:
        """A client's reply, if it comes in time. Loading its data is off the clock."""
        operator, (before, records) = seeds.turn_to(host.operators, client), host.states[client]
        started = time.perf_counter()
        reply, after = host.program.responder.answer(request, before, lambda: operator)
        late = self.timeout is not None and time.perf_counter() - started > self.timeout
        if after is not before:
            if returns and not late and isinstance(after.reply, Frozen):
                # The server has this very reply, so it will not ask for it again.
                after.reply = b"" if after.reply.payload is reply else after.reply
            host.states[client] = State(after, records)
        if late or not returns:
            return None
        return {k: v.item() if isinstance(v, np.generic) else v for k, v in reply.items()}


def _as_received(value: Any) -> Any:
    """A request's field as a wire would deliver it. A client cannot write to the server's array."""
    if isinstance(value, np.ndarray):
        value = np.asarray(value, order="C").view()
        value.flags.writeable = False
    return value.item() if isinstance(value, np.generic) else value


@dataclass(frozen=True)
class Survey:
    """Add up `measure(operator)` over `size` clients. A part ends at its first OperatorError."""

    measure: Callable[[Operator], Payload]
    form: Form
    size: int
    round: int
    stateful: ClassVar[bool] = False

    def __call__(self, host: Host, first: int, items: Sequence[Item]) -> Tally:
        tally, places = Tally(), range(first, first + len(items))

        def terms() -> Iterator[Payload]:
            for client, _ in items:
                operator = seeds.turn_to(host.operators, client)
                try:
                    yield self.measure(operator)
                except OperatorError as error:
                    tally.faults[client] = error
                    return

        with Seeds(host.program.seed, self.round, "survey") as seeds:
            tally.blocks = add_blocks(self.form, terms(), places, self.size)
        return tally
