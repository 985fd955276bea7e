"""What the engines share: calls and their byte counts, simulated loss, and checkpoints."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from fedroot._errors import OperatorError
from fedroot._store import Deferred
from fedroot._types import Indexes, Operator, Payload
from fedroot._wire import HELLO, Form, Total, count_bytes
from fedroot.clients import Ledger, responder
from fedroot.server._engines.blocks import Block, join_blocks
from fedroot.server._engines.host import App, Item, Program, Responds, Work
from fedroot.server._engines.store import State, Store
from fedroot.server._engines.work import Answer, Survey, Tally
from fedroot.strategies import Answers, Call, Transport

_LOSS_STREAM = 0x1055
_MOST_AT_ONCE = 2**16
_HELLO_DOWN = count_bytes({"verb": HELLO, "ticket": 0})
_HELLO_UP = count_bytes({"partition-id": 0, "num-partitions": 0, "ticket": 0})


def _interleaved(clients: int) -> Iterator[range]:
    """All clients in batches that each span them evenly, as a cohort does."""
    count = math.ceil(clients / _MOST_AT_ONCE)
    return (range(first, clients, count) for first in range(count))


class SurveyError(Exception):
    """A client's operator failed in a survey."""

    def __init__(self, client: int, error: OperatorError) -> None:
        super().__init__(client, error)
        self.client, self.error = client, error


class Engine(Transport):
    """Simulated clients. Subclasses say where they run.

    Payloads pass as they are, and are counted as if Flower had encoded them. `EngineGrid` serves
    the same clients with real messages. Use an engine in a `with` block; it can serve many runs.
    """

    def __init__(self, clients: int) -> None:
        self.names = range(clients)
        self.reset()

    def reset(self, responds: Responds | None = None, dropout: float = 0.0, seed: int = 0) -> None:
        """Begin a run with blank clients, in which a share of requests and of replies is lost.

        `responds` must be picklable. By default it answers the built-in strategies.
        """
        self._program = Program(responds or responder(), seed)
        self._install(self._program)
        self._clear()
        self._dropout, self._round, self._exchange = dropout, -1, 0
        # On a real grid, a run begins by asking each node who it is.
        self.bytes_up, self.bytes_down = (len(self.names) * n for n in (_HELLO_UP, _HELLO_DOWN))

    def serve(self, app: App) -> None:
        """Let this ClientApp answer Flower's messages, until the next `reset`."""
        self._program = self._program._replace(app=app)
        self._install(self._program)

    def exchange(self, call: Call) -> Answers:
        size = len(call.own)
        self.bytes_down += size * count_bytes(call.shared) + sum(
            map(count_bytes, call.own.values())
        )
        items: list[Item] = [
            (client, (own, returns) if arrives else None)
            for (client, own), (arrives, returns) in zip(
                call.own.items(), self._fates(call.round, size), strict=True
            )
        ]
        stateful = any("ack" in own for own in call.own.values())
        work = Answer(call.round, call.shared, call.form, size, call.timeout, stateful)
        tallies = [t or Tally([Block(1, None)]) for t in self.spread(work, items, call.timeout)]
        self.bytes_up += sum(tally.bytes_up for tally in tallies)
        return Answers(
            join_blocks(call.form, (block for tally in tallies for block in tally.blocks)),
            [client for tally in tallies for client in tally.answered],
            {client: fault for tally in tallies for client, fault in tally.faults.items()},
        )

    def batches(self, size: int) -> Iterator[Sequence[int]]:
        """Hosts add replies as they come, so a batch can be far larger than `size`."""
        return _interleaved(len(self.names))

    def survey(
        self, measure: Callable[[Operator], Payload], form: Form, round_number: int = 0
    ) -> Total:
        """The sum of `measure(operator)` over all clients, computed where the operators are.

        It is the simulation's own view: nothing is lost, timed or counted.
        """

        def totals() -> Iterator[Total | None]:
            for batch in _interleaved(len(self.names)):
                work = Survey(measure, form, len(batch), round_number)
                tallies = self.spread(work, [(client, None) for client in batch])
                for tally in tallies:
                    if tally.faults:
                        raise SurveyError(*tally.faults.popitem())
                yield join_blocks(form, (block for tally in tallies for block in tally.blocks))

        total = form.total(totals())
        assert total is not None
        return total

    def _fates(self, round_number: int, count: int) -> Sequence[Sequence[bool]]:
        """For each request of the next exchange, whether it and its reply get through.

        It depends on the seed and the place in the run, so a resumed run loses the same messages.
        """
        if not self._dropout or not count:
            return [(True, True)] * count
        self._exchange = self._exchange + 1 if round_number == self._round else 0
        self._round = round_number
        key = [self._program.seed, _LOSS_STREAM, round_number, self._exchange]
        return (np.random.default_rng(key).random((count, 2)) >= self._dropout).tolist()

    def settle(self, clients: Iterable[int], acks: Indexes) -> None:
        """Commit now what these clients' next requests would, to free the states they supersede."""
        self._settle([(client, acks.item(client)) for client in clients])

    def snapshot(self, acks: Indexes) -> list[Payload]:
        """The state that each client will go on from. Pack it before the run goes on."""
        store, snapshot = self._gather(), []

        def committed(client: int, ack: int) -> bytes:
            return bytes(store[client].ledger.settled(ack).committed)

        for client, ack in enumerate(acks.tolist()):
            snapshot.append(fields := vars(store[client].ledger.settled(ack)))
            size = len(fields["committed"])
            if size > Deferred.WORTHWHILE and not store.in_memory(client):
                fields["committed"] = Deferred(size, partial(committed, client, ack))
        return snapshot

    def restore(self, snapshot: list[Payload]) -> None:
        """Undo `snapshot`, and empty it, so that its states can be freed as the run goes on."""
        for client in reversed(range(len(self.names))):
            fields = snapshot.pop()
            fields["committed"] = bytes(fields["committed"])
            self._put(client, State(Ledger(**fields)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @abstractmethod
    def spread(self, work: Work, items: Sequence[Item], timeout: float | None = None) -> list[Any]:
        """Have the hosts do some work, and return the outcomes of its parts in order.

        No client may have two items. One that hangs far beyond `timeout` may be given up, and is
        then a part of its own with the outcome None.
        """

    @abstractmethod
    def close(self) -> None:
        """Release whatever the engine started."""

    @abstractmethod
    def _install(self, program: Program) -> None:
        """Give every host the program."""

    @abstractmethod
    def _clear(self) -> None:
        """Make every client blank."""

    @abstractmethod
    def _settle(self, acks: list[tuple[int, int]]) -> None:
        """Call `Host.settle` where these clients are."""

    @abstractmethod
    def _gather(self) -> Store:
        """A store in this process that has every client's state."""

    @abstractmethod
    def _put(self, client: int, state: State) -> None:
        """Set the state of a client that is blank."""
