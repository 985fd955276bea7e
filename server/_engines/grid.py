"""An engine's clients as a Flower Grid, with real messages and any ClientApp."""

import copy
import logging
import pickle
import time
import uuid
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from flwr.app import Context, Error, Message, RecordDict
from flwr.serverapp import Grid

from fedroot._flower import APP_FAILED, Run, ensure_identity, node_info, set_message_id
from fedroot.clients import Ledger, client_app
from fedroot.server._engines.engine import Engine
from fedroot.server._engines.host import Host, Item, MakeApp
from fedroot.server._engines.seeding import Seeds
from fedroot.server._engines.store import State

logger = logging.getLogger("fedroot")

RUN_ID = 1
_FIRST_NODE = 2  # Flower keeps the lowest node ids for itself.


@dataclass(frozen=True)
class Deliver:
    """Run the ClientApp on each client's message. The outcome has a reply for each, or None.

    An item is a message, and the occasion that seeds the client.
    """

    nodes: int
    run_config: dict[str, Any]
    timeout: float | None
    stateful: ClassVar[bool] = True

    def __call__(self, host: Host, first: int, items: Sequence[Item]) -> list[Message | None]:
        ensure_identity()
        replies: list[Message | None] = []
        with Seeds(host.program.seed) as seeds:
            for client, (message, occasion) in items:
                seeds.seed(client, occasion)
                started = time.perf_counter()
                reply = self._reply(host, client, message)
                late = self.timeout is not None and time.perf_counter() - started > self.timeout
                replies.append(None if late else reply)
        return replies

    def _reply(self, host: Host, client: int, message: Message) -> Message:
        """As in Flower's runtime, an app that raises gives an error reply and keeps its state."""
        app, (ledger, records) = host.app, host.states[client]
        config = {"partition-id": client, "num-partitions": self.nodes}
        state = pickle.loads(records) if records else RecordDict()
        context = Context(RUN_ID, _FIRST_NODE + client, dict(config), state, dict(self.run_config))
        if ledger != Ledger():
            ledger.write(context)
        try:
            # Messages often share their records, and an app may change those that it gets.
            reply = app(copy.deepcopy(message), context)
            if not isinstance(reply, Message):
                raise TypeError(f"The ClientApp returned {type(reply).__name__}, not a Message.")
        except Exception as error:
            logger.info("The ClientApp of client %d raised.", client, exc_info=True)
            return Message(Error(APP_FAILED, f"{type(error).__name__}: {error}"), reply_to=message)
        ledger = Ledger.read(context)
        Ledger.erase(context)
        host.states[client] = State(ledger, pickle.dumps(context.state) if context.state else b"")
        return copy.deepcopy(reply)


class EngineGrid(Grid):
    """Node `2 + i` is client i. Make it after the engine's `reset`, whose loss and seed it follows.

    `make_app(load_operator)` returns the ClientApp, as `partial(client_app, mods=…)` does. The app
    shares each client's ledger with the engine's own calls. Messages are not counted in its bytes.
    """

    def __init__(
        self,
        engine: Engine,
        make_app: MakeApp = client_app,
        run_config: dict[str, Any] | None = None,
    ) -> None:
        ensure_identity()
        engine.serve(make_app)
        self._engine, self._run_config = engine, run_config or {}
        self._nodes = range(_FIRST_NODE, _FIRST_NODE + len(engine.names))
        self._run = Run.create_empty(RUN_ID)
        self._run.override_config = dict(self._run_config)
        self._mailbox: dict[str, Message] = {}
        self._received: dict[tuple[int, str], tuple[str, int]] = {}

    def get_node_ids(self) -> Iterable[int]:
        return list(self._nodes)

    def get_nodes(self) -> Iterable[Any]:
        return map(node_info, self._nodes)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        """The replies in the order of the messages, less those that were lost or late."""
        return list(self._deliver(list(messages), timeout).values())

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        messages = list(messages)
        self._mailbox |= self._deliver(messages, None)
        return [m.metadata.message_id for m in messages if m.metadata.dst_node_id in self._nodes]

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        return [self._mailbox.pop(key) for key in message_ids if key in self._mailbox]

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

    def _deliver(self, messages: list[Message], timeout: float | None) -> dict[str, Message]:
        """The replies, by the id of their message."""
        group = messages[0].metadata.group_id if messages else ""
        fates = self._engine.fates(int(group) if group.isdecimal() else 0, len(messages))
        # A node's second message goes in a second wave, once it has answered its first.
        waves: list[dict[int, tuple[Message, str, object]]] = []
        turns, returning = Counter[int](), []
        for message, (arrives, returns) in zip(messages, fates, strict=True):
            set_message_id(message, key := uuid.uuid4().hex)
            if (node := message.metadata.dst_node_id) not in self._nodes:
                logger.error("There is no node %d, so a message to it is dropped.", node)
            elif arrives:
                if turns[node] == len(waves):
                    waves.append({})
                waves[turns[node]][node - _FIRST_NODE] = message, key, self._occasion(message)
                turns[node] += 1
                returning += [key] * returns
        replies = {key: reply for wave in waves for key, reply in self._wave(wave, timeout)}
        return {key: replies[key] for key in returning if key in replies}

    def _wave(
        self, wave: dict[int, tuple[Message, str, object]], timeout: float | None
    ) -> Iterable[tuple[str, Message]]:
        clients, work = sorted(wave), Deliver(len(self._nodes), self._run_config, timeout)
        items = [(client, (wave[client][0], wave[client][2])) for client in clients]
        parts = self._engine.spread(work, items, timeout)
        for client, reply in zip(clients, (r for p in parts for r in p or [None]), strict=True):
            if reply is not None:
                set_message_id(reply, uuid.uuid4().hex)
                yield wave[client][1], reply

    def _occasion(self, message: Message) -> tuple[str, str, int]:
        """A message's type and group, and how many such messages its node has had.

        Where the group is the round, a resumed run thus draws the same random numbers.
        """
        about = message.metadata
        key = about.dst_node_id, about.message_type
        group, count = self._received.get(key, ("", 0))
        self._received[key] = about.group_id, count + 1 if group == about.group_id else 1
        return about.message_type, *self._received[key]
