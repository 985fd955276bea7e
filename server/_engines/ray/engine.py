"""Clients on Ray's workers, which hold their data and their states.

Each worker gets an equal run of the sorted clients of a call. A client therefore meets the same
worker most of the time, and where it does not, its state moves straight from one to the other.
"""

import logging
import math
import os
import pickle
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import ray
from ray.exceptions import GetTimeoutError, RayError

from fedroot._errors import FedrootError
from fedroot._types import Operator
from fedroot.server._engines.engine import Engine
from fedroot.server._engines.host import Item, Program, Work
from fedroot.server._engines.ray.journal import Journal
from fedroot.server._engines.ray.pool import Pool, out_of_memory
from fedroot.server._engines.ray.session import ray_session
from fedroot.server._engines.ray.shipping import Shipment, pickled
from fedroot.server._engines.resources import Resources
from fedroot.server._engines.store import BLANK, State, Store

logger = logging.getLogger("fedroot")

# Where a client's state is, if not on the worker of some number.
_NOWHERE, _IN_BACKUP, _LOST = -1, -2, -3
_ATTEMPTS = 3  # At a part whose worker dies. The last takes its clients one by one.
_GRACE_SECONDS = 10.0  # Beyond the timeout, before a client's worker is ended.
_SHORT_TIMEOUT = 60.0  # Under such a timeout, each client is watched on its own.
_SHARED_BYTES = 100_000  # Larger work goes to the object store once, and not with each call.
_COPIED_AT_ONCE = 50_000


@dataclass
class _Part:
    """The items from place `first` on, for one call to one worker."""

    first: int
    items: Sequence[Item]
    deaths: int = 0

    def singles(self) -> list["_Part"]:
        return [_Part(self.first + k, [item], self.deaths) for k, item in enumerate(self.items)]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class RayEngine(Engine):
    def __init__(
        self, operators: Sequence[Operator], address: str | None, resources: Resources
    ) -> None:
        shipment, clients = Shipment(operators), len(operators)
        cpus = min(_cores(), math.ceil(clients * resources.num_cpus))
        # A Ray of our own has the machine to itself, so a few clients may use all its cores.
        spare = not address and not ray.is_initialized() and cpus < _cores()
        self._journal = Journal(clients)
        with ExitStack() as stack:
            stack.enter_context(ray_session(address, cpus))
            shipment.upload()
            self._pool = Pool(shipment, resources, max(1, _cores() // clients) if spare else None)
            stack.callback(self._pool.close)
            self._pool.start()
            super().__init__(clients)
            self._stack = stack.pop_all()

    def spread(self, work: Work, items: Sequence[Item], timeout: float | None = None) -> list[Any]:
        if work.stateful and self._journal.backup_due:
            self._back_up()
        parts, outcomes = self._cut(items), dict[int, Any]()
        if timeout is not None and timeout < _SHORT_TIMEOUT:
            parts = [single for part in parts for single in part.singles()]
        data = pickled("The work", work)
        while parts:
            if work.stateful:
                self._recover()
            parts = self._attempt(data, work.stateful, parts, timeout, outcomes)
        return [outcomes[first] for first in sorted(outcomes)]

    def close(self) -> None:
        self._journal.backup.close()
        self._stack.close()

    def _install(self, program: Program) -> None:
        self._pool.install(pickled("The ClientApp, or the strategy's client half,", program))

    def _clear(self) -> None:
        for actor in self._pool.running.values():
            actor.clear.remote()
        self._journal.backup.close()
        self._journal = Journal(len(self.names))
        self._places = np.full(len(self.names), _NOWHERE, dtype=np.int32)
        self._any_lost = False

    def _settle(self, acks: list[tuple[int, int]]) -> None:
        places = self._places[[client for client, _ in acks]].tolist()
        for worker in set(places) & self._pool.running.keys():
            there = [ack for ack, place in zip(acks, places, strict=True) if place == worker]
            self._pool.running[worker].settle.remote(there)

    def _gather(self) -> Store:
        self._back_up()
        return self._journal.backup

    def _put(self, client: int, state: State) -> None:
        self._journal.backup[client], self._places[client] = state, _IN_BACKUP

    def _cut(self, items: Sequence[Item]) -> list[_Part]:
        """A part for each worker."""
        self._pool.refresh()
        workers = len(self._pool.running)
        edges = pairwise(len(items) * k // workers for k in range(workers + 1))
        return [_Part(first, items[first:end]) for first, end in edges if first < end]

    def _attempt(
        self,
        work: bytes,
        stateful: bool,
        parts: list[_Part],
        timeout: float | None,
        outcomes: dict[int, Any] | None,
    ) -> list[_Part]:
        """Have each part done once, and return those that must be done again.

        A replay has no `outcomes`, and is not recorded.
        """
        failed: list[tuple[int, _Part]] = []
        hung: set[int] = set()
        for part, worker, items, loading, call in self._submit(work, stateful, parts, timeout):
            try:
                if loading is not None:
                    ray.get(loading)
                limit = timeout and timeout * len(part.items) + _GRACE_SECONDS
                value, checksums, error = ray.get(call, timeout=limit)
            except RayError as failure:
                if isinstance(failure, GetTimeoutError):
                    # The calls that wait behind this one, or for states from it, fail with it.
                    ray.kill(self._pool.running[worker])
                    hung.add(part.first)
                failed.append((worker, part))
                continue
            if error is not None:
                raise error
            clients = [client for client, _ in part.items]
            if outcomes is None:
                self._replayed[clients] = checksums
                continue
            outcomes[part.first] = value
            if stateful:
                self._journal.record(work, items, clients, checksums)
        if not failed:
            return []
        if stateful:  # Their states may have been on the way.
            self._places[[client for _, part in failed for client, _ in part.items]] = _LOST
        return self._again(failed, hung, {} if outcomes is None else outcomes)

    def _submit(
        self, work: bytes, stateful: bool, parts: list[_Part], timeout: float | None
    ) -> list[tuple[_Part, int, bytes, Any, Any]]:
        self._pool.refresh()
        actors, pairs = self._pool.running, list(zip(parts, self._assign(parts), strict=True))
        # Every worker hands over states before it starts on its part, so none waits for another.
        arrivals = [self._move(part, worker) if stateful else [] for part, worker in pairs]
        shared = ray.put(work) if len(work) > _SHARED_BYTES and len(parts) > 1 else work
        calls = []
        for (part, worker), states in zip(pairs, arrivals, strict=True):
            actor, items = actors[worker], pickled("A message", part.items)
            watched = timeout is not None and len(part.items) == 1
            loading = actor.load.remote(part.items[0][0]) if watched else None
            call = actor.run.remote(shared, part.first, items, *states)
            calls.append((part, worker, items, loading, call))
        return calls

    def _assign(self, parts: list[_Part]) -> list[int]:
        """A worker for each part. Where some are spare, it is the one nearest to its clients."""
        numbers = list(self._pool.running)
        count, spare = len(numbers), len(numbers) - len(parts)
        if spare <= 0:
            return [numbers[k * count // len(parts)] for k in range(len(parts))]
        workers, skipped = [], 0
        for k, part in enumerate(parts):
            home = part.items[0][0] * count // len(self.names)
            skipped = min(max(skipped, home - k), spare)
            workers.append(numbers[k + skipped])
        return workers

    def _move(self, part: _Part, worker: int) -> list[Any]:
        """The states that a worker lacks for a part, or Ray's promises of them."""
        clients = np.array([client for client, _ in part.items])
        places, arrivals = self._places[clients], list[Any]()
        for place in set(places.tolist()) - {worker, _NOWHERE}:
            moving = clients[places == place].tolist()
            if place == _IN_BACKUP:
                arrivals.append({client: self._journal.backup[client] for client in moving})
            else:
                arrivals.append(self._pool.running[place].release.remote(moving))
        self._places[clients] = worker
        return arrivals

    def _again(
        self, failed: list[tuple[int, _Part]], hung: set[int], outcomes: dict[int, Any]
    ) -> list[_Part]:
        """The parts to try again. A worker's death counts against the first that it failed."""
        dead, again = self._bury(), []
        blameless = not dead  # As when the object store is full. That must end too.
        for worker, part in failed:
            error = dead.pop(worker, None)
            if part.first in hung:
                if len(part.items) == 1:
                    outcomes[part.first] = None
                else:
                    again += part.singles()
                continue
            part.deaths += not hung and (error is not None or blameless)
            if part.deaths == _ATTEMPTS:
                raise _fatal(self.label(part.items[0][0]), error) from error
            again += part.singles() if part.deaths == _ATTEMPTS - 1 else [part]
        return again

    def _bury(self) -> dict[int, RayError]:
        """Replace the workers that died, and note that their states are lost."""
        dead = self._pool.find_dead()
        for worker, error in dead.items():
            self._places[self._places == worker] = _LOST
            if crowded := out_of_memory(error):
                logger.warning("Ray ran out of memory and ended a worker. Going on with fewer.")
            else:
                logger.warning("A Ray worker was lost. Others take over its clients.")
            self._pool.remove(worker, replace=not crowded)
        self._any_lost = True
        return dead

    def _recover(self) -> None:
        """Make lost states again, from the backup and the work since."""
        for _ in range(_ATTEMPTS):
            if not self._any_lost:
                return
            self._any_lost, lost = False, self._places == _LOST
            self._places[lost] = _IN_BACKUP
            lost &= self._journal.changed
            if not self._replay(lost):
                self._places[lost] = _LOST
        if self._any_lost:
            raise FedrootError(
                "Ray's workers keep dying, perhaps for lack of memory. See Ray's logs."
            )

    def _replay(self, lost: np.ndarray) -> bool:
        """Whether these clients did all their work again, with no further worker lost."""
        self._install(self._program)  # A fresh responder, which has not seen these tickets.
        self._replayed = self._journal.checksums.copy()
        for work, parts in self._journal:
            items = [item for part in parts for item in pickle.loads(part) if lost[item[0]]]
            if items and self._attempt(work, True, self._cut(items), None, None):
                return False
        # An operator that is not deterministic, as on some GPUs, leaves a state that the server's
        # means do not hold. Such a client starts afresh, and the strategy rebuilds its means.
        for client in np.flatnonzero(self._replayed != self._journal.checksums).tolist():
            self._put(client, BLANK)
            self._journal.changed[client] = False
        return True

    def _back_up(self) -> None:
        """Copy the states that changed to the backup, a few megabytes at a time."""
        started, journal = time.monotonic(), self._journal
        while journal.changed.any():
            self._recover()
            try:
                for worker, actor in self._pool.running.items():
                    waiting = np.flatnonzero(journal.changed & (self._places == worker))
                    while waiting.size:
                        states = ray.get(actor.copy.remote(waiting[:_COPIED_AT_ONCE].tolist()))
                        for client, state in states.items():
                            journal.backup[client], journal.changed[client] = state, False
                        waiting = waiting[len(states) :]
            except RayError as error:
                if not self._bury():
                    raise _fatal("a backup of the clients' states", error) from error
        journal.restart(time.monotonic() - started)


def _fatal(subject: str, error: RayError | None) -> FedrootError:
    if error is not None and out_of_memory(error):
        return FedrootError(
            f"Ray ran out of memory while working on {subject}. Load clients on demand with "
            "Clients(n, load), lower FEDROOT_CACHE_MB and FEDROOT_STATE_MB, or add a node."
        )
    return FedrootError(
        f"Ray's workers died while working on {subject}. The cause may be a crash in its code or "
        "a lack of memory; the local engine will show which."
    )
