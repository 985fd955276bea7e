"""The engine `ray`: Flower's RayBackend, fed from a pool of threads."""

import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import Any

import ray
from flwr.app import Context, Error, Message, RecordDict
from ray import cloudpickle
from ray.exceptions import RayActorError

from fedroot._errors import InputError
from fedroot._flower import ray_backend
from fedroot._types import Operator
from fedroot.server._engines import ray_worker
from fedroot.server._engines.grid import SimulatedGrid
from fedroot.server._engines.ray_session import ray_session

_MOST_BUNDLES = 1000
# A call to an actor costs about a millisecond, so messages travel in batches of up to this many.
_MOST_PER_BATCH = 32


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _nodes(messages: list[Message]) -> set[int]:
    return {message.metadata.dst_node_id for message in messages}


def _bundle(operators: Sequence[Operator], size: int) -> list[bytes]:
    try:
        starts = range(0, len(operators), size)
        return [cloudpickle.dumps(list(operators[start : start + size])) for start in starts]
    except Exception as error:
        raise InputError(
            f"An operator cannot be sent to Ray's workers ({error}). Use the local engine."
        ) from error


class RayGrid(SimulatedGrid):
    _actors: list[Any]
    _halves: Sequence[type] = ()

    def __init__(self, operators: Sequence[Operator], address: str | None) -> None:
        self._busy: dict[Future[list[ray_worker.Job]], list[Message]] = {}
        super().__init__(len(operators))
        size = math.ceil(len(operators) / _MOST_BUNDLES)
        bundles = _bundle(operators, size)
        workers = min(_cores(), len(operators))
        with ExitStack() as stack:
            ours = not address and not ray.is_initialized()
            stack.enter_context(ray_session(address, workers))
            threads = _cores() // workers if ours else 1
            self._shelf = ([ray.put(bundle) for bundle in bundles], size, threads)
            if ray.cluster_resources().get("CPU", 0) < 1:
                raise InputError("The Ray cluster has no CPU for clients. Start a node with one.")
            self._backend = ray_backend({"num_cpus": 1})
            self._backend.build(ray_worker.load_app)
            self._actors = list(self._backend.pool.pool)
            self._threads = ThreadPoolExecutor(len(self._actors), "fedroot-ray")
            stack.callback(self._threads.shutdown, cancel_futures=True)
            stack.callback(self._kill_actors)
            ray.get([self._install(actor) for actor in self._actors])
            self._stack = stack.pop_all()

    def _install(self, actor: Any) -> Any:
        return actor.__ray_call__.remote(ray_worker.install, *self._shelf, self._halves)

    def _kill_actors(self) -> None:
        for actor in self._actors:
            ray.kill(actor)

    def reset(self, dropout: float = 0.0, seed: int = 0, halves: Sequence[type] = ()) -> None:
        wait(self._busy)
        self._busy.clear()
        super().reset(dropout, seed)
        if halves or self._halves:
            self._halves = halves
            ray.get([self._install(actor) for actor in self._actors])

    def close(self) -> None:
        self._stack.close()

    def _process(self, messages: list[Message], timeout: float | None) -> Iterator[Message]:
        # A client that is still at work on an earlier request has until the timeout to finish it,
        # or does not get this one.
        asked = _nodes(messages)
        wait([future for future, batch in self._busy.items() if asked & _nodes(batch)], timeout)
        late = list(self._collect())
        working = set().union(*map(_nodes, self._busy.values()))
        messages = [m for m in messages if m.metadata.dst_node_id not in working]
        # Under a timeout, a slow client must not hold up the others of its batch.
        size = min(_MOST_PER_BATCH, math.ceil(len(messages) / len(self._actors)))
        size = max(1, size) if timeout is None else 1
        futures = []
        for first in range(0, len(messages), size):
            batch = messages[first : first + size]
            jobs = [(m, self.context(m.metadata.dst_node_id)) for m in batch]
            futures.append(self._threads.submit(self._run_batch, jobs))
            self._busy[futures[-1]] = batch
        for future in wait(futures, timeout).not_done:
            if future.cancel():
                del self._busy[future]
        yield from late
        yield from self._collect()

    def _run_batch(self, jobs: list[ray_worker.Job]) -> list[ray_worker.Job]:
        carrier = Context(1, 0, {"partition-id": -1}, RecordDict(), {})
        return self._backend.process_message(jobs, carrier)[0]

    def _collect(self) -> Iterator[Message]:
        """The replies of finished batches. A worker that died is replaced."""
        for future in [future for future in self._busy if future.done()]:
            batch = self._busy.pop(future)
            try:
                jobs = future.result()
            except RayActorError as error:
                self._replace(error.actor_id)
                yield from (Message(Error(0, "its Ray worker died"), reply_to=m) for m in batch)
                continue
            for reply, context in jobs:
                self._contexts[context.node_id] = context
                yield reply

    def _replace(self, actor_id: str | None) -> None:
        pool = self._backend.pool
        for dead in [actor for actor in pool.pool if actor._actor_id.hex() == actor_id]:
            fresh = pool.create_actor_fn()
            self._install(fresh)
            pool.pool[pool.pool.index(dead)] = self._actors[self._actors.index(dead)] = fresh
