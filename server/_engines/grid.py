"""What the engines share: nodes, their contexts, and simulated loss."""

import uuid
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Self

import numpy as np
from flwr.app import Context, Message, RecordDict
from flwr.serverapp import Grid

from fedroot._flower import Run, ensure_identity
from fedroot._types import Indexes, Payload
from fedroot.clients import Ledger

# Flower keeps the lowest node ids for itself.
_FIRST_NODE = 2
_LOSS_STREAM = 0x1055


class SimulatedGrid(Grid):
    """Node `2 + i` is client i. Subclasses say where its ClientApp runs."""

    def __init__(self, clients: int) -> None:
        ensure_identity()
        self._nodes = range(_FIRST_NODE, _FIRST_NODE + clients)
        self._run = Run.create_empty(1)
        self._mailbox: dict[str, list[Message]] = {}
        self.reset()

    def reset(self, dropout: float = 0.0, seed: int = 0, halves: Sequence[type] = ()) -> None:
        """Begin a run with blank clients, in which a share of requests and of replies is lost.

        `halves` are the client halves that the run's strategy brings along.
        """
        self._contexts: dict[int, Context] = {}
        self._dropout, self._seed = dropout, seed
        self._round, self._exchange = "", 0

    def context(self, node: int) -> Context:
        if node not in self._contexts:
            config = {"partition-id": node - _FIRST_NODE, "num-partitions": len(self._nodes)}
            self._contexts[node] = Context(1, node, dict(config), RecordDict(), {})
        return self._contexts[node]

    def settle(self, clients: Iterable[int], acks: Indexes) -> None:
        """Commit now what these clients' next requests would, to free the states they supersede."""
        for client in clients:
            context = self.context(self._nodes[client])
            Ledger.read(context).settled(int(acks[client])).write(context)

    def snapshot(self, acks: Indexes) -> list[Payload]:
        """The state that each client will go on from."""
        pairs = zip(self._nodes, acks.tolist(), strict=True)
        return [vars(Ledger.read(self.context(node)).settled(ack)) for node, ack in pairs]

    def restore(self, snapshot: list[Payload]) -> None:
        """Undo `snapshot`, and empty it, so that its states can be freed as the run goes on."""
        for node in reversed(self._nodes):
            Ledger(**snapshot.pop()).write(self.context(node))

    @abstractmethod
    def _process(self, messages: list[Message], timeout: float | None) -> Iterable[Message]:
        """Run the ClientApp on each message, and return the replies that came in time."""

    def close(self) -> None:
        """Release whatever the engine started."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        messages = list(messages)
        if not self._dropout or not messages:
            return list(self._process(messages, timeout))
        fates = self._fates(messages)
        arriving = [m for m in messages if fates[m.metadata.dst_node_id][0]]
        return [m for m in self._process(arriving, timeout) if fates[m.metadata.src_node_id][1]]

    def _fates(self, messages: list[Message]) -> dict[int, np.ndarray]:
        """Whether each request, and its reply, gets through.

        It depends on the seed and the place in the run, so a resumed run loses the same messages.
        """
        group = messages[0].metadata.group_id
        self._exchange = self._exchange + 1 if group == self._round else 0
        self._round = group
        key = [self._seed, _LOSS_STREAM, int(group or 0), self._exchange]
        draws = np.random.default_rng(key).random((len(messages), 2)) >= self._dropout
        return {m.metadata.dst_node_id: draw for m, draw in zip(messages, draws, strict=True)}

    def get_node_ids(self) -> Iterable[int]:
        return self._nodes

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        receipts = []
        for message in messages:
            receipts.append(uuid.uuid4().hex)
            self._mailbox[receipts[-1]] = list(self.send_and_receive([message]))
        return receipts

    def pull_messages(self, message_ids: Iterable[str]) -> Iterator[Message]:
        for receipt in message_ids:
            yield from self._mailbox.pop(receipt, [])

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def set_run(self, run: Run) -> None:
        self._run = run

    @property
    def run(self) -> Run:
        return self._run
