"""An engine's clients as a Flower Grid, with real messages and any ClientApp."""

import copy
import logging
import pickle
import threading
import time
import uuid
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from flwr.app import Context, Error, Message, RecordDict
from flwr.serverapp import Grid

from fedroot._flower import APP_FAILED, Run, ensure_identity, node_info, set_message_id
from fedroot.server._engines.engine import Engine
from fedroot.server._engines.host import App, Host, Item
from fedroot.server._engines.seeding import Seeds
from fedroot.server._engines.store import BLANK, State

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
        app, records = host.program.app, host.states[client].records
        assert app is not None
        config = {"partition-id": client, "num-partitions": self.nodes}
        state = pickle.loads(records) if records else RecordDict()
        context = Context(RUN_ID, _FIRST_NODE + client, dict(config), state, dict(self.run_config))
        try:
            # Messages often share their records, and an app may change those that it gets.
            reply = app(copy.deepcopy(message), context)
            if not isinstance(reply, Message):
                raise TypeError(f"The ClientApp returned {type(reply).__name__}, not a Message.")
        except Exception as error:
            logger.exception("The ClientApp of partition %d raised.", client)
            return Message(Error(APP_FAILED, f"{type(error).__name__}: {error}"), reply_to=message)
        if records or context.state:
            host.states[client] = State(BLANK.ledger, pickle.dumps(context.state))
        return copy.deepcopy(reply)


class _Batch(NamedTuple):
    """The messages of one call to the grid."""

    messages: list[Message]
    timeout: float | None
    replies: Future[dict[str, Message]]


class EngineGrid(Grid):
    """Node `2 + i` is client i, and runs `app`. Make it after the engine's `reset`."""

    def __init__(self, engine: Engine, app: App, run_config: dict[str, Any]) -> None:
        ensure_identity()
        engine.serve(app)
        self._engine, self._run_config = engine, run_config
        self._lock, self._waiting = threading.Lock(), deque[_Batch]()
        self._nodes = range(_FIRST_NODE, _FIRST_NODE + len(engine.names))
        self._run = Run.create_empty(RUN_ID)
        self._run.override_config = dict(self._run_config)
        self._mailbox: dict[str, Message] = {}
        self._received: Counter[tuple[int, str]] = Counter()

    def get_node_ids(self) -> Iterable[int]:
        return list(self._nodes)

    def get_nodes(self) -> Iterable[Any]:
        return map(node_info, self._nodes)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        """The replies in the order of the messages, less those that were late."""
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
        """The replies, by the id of their message.

        Flower's older API sends each message from a thread of its own. The thread that gets the
        engine takes along those of the others, so that the clients still work side by side.
        """
        for message in messages:
            set_message_id(message, uuid.uuid4().hex)
        self._waiting.append(mine := _Batch(messages, timeout, Future()))
        with self._lock:
            while not mine.replies.done():
                batches = [self._waiting.popleft()]
                while self._waiting and self._waiting[0].timeout == batches[0].timeout:
                    batches.append(self._waiting.popleft())
                self._serve(batches)
        replies, keys = mine.replies.result(), (m.metadata.message_id for m in messages)
        return {key: replies[key] for key in keys if key in replies}

    def _serve(self, batches: list[_Batch]) -> None:
        try:
            waves = self._waves(message for batch in batches for message in batch.messages)
            replies = dict(pair for wave in waves for pair in self._send(wave, batches[0].timeout))
        except BaseException as error:
            for batch in batches:
                batch.replies.set_exception(error)
        else:
            for batch in batches:
                batch.replies.set_result(replies)

    def _waves(self, messages: Iterable[Message]) -> list[dict[int, Message]]:
        """Messages by client. A client's second one goes in a second wave, after its first."""
        waves: list[dict[int, Message]] = []
        turns = Counter[int]()
        for message in messages:
            if (node := message.metadata.dst_node_id) not in self._nodes:
                logger.error("There is no node %d, so a message to it is dropped.", node)
                continue
            if turns[node] == len(waves):
                waves.append({})
            waves[turns[node]][node - _FIRST_NODE] = message
            turns[node] += 1
        return waves

    def _send(
        self, wave: dict[int, Message], timeout: float | None
    ) -> Iterator[tuple[str, Message]]:
        clients, work = sorted(wave), Deliver(len(self._nodes), self._run_config, timeout)
        items = [(client, (wave[client], self._occasion(wave[client]))) for client in clients]
        parts = self._engine.spread(work, items, timeout)
        for client, reply in zip(clients, (r for p in parts for r in p or [None]), strict=True):
            if reply is not None:
                set_message_id(reply, uuid.uuid4().hex)
                yield wave[client].metadata.message_id, reply

    def _occasion(self, message: Message) -> tuple[str, int]:
        """A message's type, and how many such messages its node has had."""
        about = message.metadata
        self._received[about.dst_node_id, about.message_type] += 1
        return about.message_type, self._received[about.dst_node_id, about.message_type]
