"""The workers: as many as the cluster can hold, of which those that are running are used."""

import itertools
import logging
import time
from collections.abc import Sequence
from typing import Any

import ray
from ray.exceptions import RayError

from fedroot._errors import FedrootError, InputError
from fedroot._types import Operator
from fedroot.server._engines.ray.worker import Worker
from fedroot.server._engines.resources import Resources

logger = logging.getLogger("fedroot")

_PATIENCE_SECONDS = 120.0  # For the first worker to start.
_NOTICE_SECONDS = 20.0
_STRAGGLER_SECONDS = 3.0  # For the others, after it.


class Pool:
    """A worker whose resources another task holds joins when they come free."""

    def __init__(
        self, operators: Sequence[Operator], resources: Resources, threads: int | None
    ) -> None:
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        if not (capacity := sum(map(resources.fit, nodes))):
            cpus, gpus = (max(node.get(kind, 0) for node in nodes) for kind in ("CPU", "GPU"))
            raise InputError(
                f"A client needs {resources}, and no node of Ray has that: the most are {cpus:g} "
                f"CPU and {gpus:g} GPU. Ask for less, or add a node."
            )
        self.running: dict[int, Any] = {}  # Actors by their numbers, which are never reused.
        self._starting: dict[Any, Any] = {}  # Actors by their first call.
        self._numbers, self._resources = itertools.count(), resources
        self._actor: Any = ray.remote(Worker).options(**resources._asdict())
        per_node = min(len(operators), max(map(resources.fit, nodes)))
        self._arguments = operators, threads or max(1, int(resources.num_cpus)), per_node
        self._program = b""
        self.size = min(capacity, len(operators))

    def start(self) -> None:
        """Ask for all workers, and wait for those that can start now."""
        free = max(1, min(self.size, self._resources.fit(ray.available_resources())))
        for _ in range(self.size):
            self.add()
        self.refresh()
        if len(self.running) < free:
            waiting = list(self._starting)
            ray.wait(waiting, num_returns=free - len(self.running), timeout=_STRAGGLER_SECONDS)

    def add(self) -> None:
        actor = self._actor.remote(*self._arguments)
        self._starting[actor.ready.remote()] = actor

    def install(self, program: bytes) -> None:
        """Give the program to every worker, now and to come."""
        self._program = program
        for actor in self.running.values():
            actor.install.remote(program)

    def refresh(self) -> None:
        """Take in the workers that have started. If none is running, wait for one."""
        self._admit(0.0)
        started, warned = time.monotonic(), False
        while not self.running:
            waited = time.monotonic() - started
            if waited > _PATIENCE_SECONDS:
                raise FedrootError(
                    f"No Ray worker started in {_PATIENCE_SECONDS:g} s. Each needs "
                    f"{self._resources}, which other tasks or actors may be holding. End those, "
                    "add a node, or use the local engine."
                )
            if waited > _NOTICE_SECONDS and not warned:
                logger.warning("Waiting for Ray to start a worker with %s.", self._resources)
                warned = True
            self._admit(0.5)

    def find_dead(self) -> dict[int, RayError]:
        """The workers that no longer answer, with Ray's reasons."""
        dead = {}
        for number, call in [(n, actor.ready.remote()) for n, actor in self.running.items()]:
            try:
                ray.get(call)
            except RayError as error:
                dead[number] = error
        return dead

    def remove(self, number: int, replace: bool = True) -> None:
        """End a worker. The last one is always replaced."""
        ray.kill(self.running.pop(number))
        if replace or not (self.running or self._starting):
            self.add()

    def close(self) -> None:
        for actor in (*self.running.values(), *self._starting.values()):
            ray.kill(actor)

    def _admit(self, seconds: float) -> None:
        if not self._starting:
            return
        ray.wait(list(self._starting), timeout=seconds)
        for call in ray.wait(list(self._starting), num_returns=len(self._starting), timeout=0)[0]:
            actor = self._starting.pop(call)
            try:
                ray.get(call)
            except RayError as error:
                ray.kill(actor)
                self._failed_to_start(error)
                continue
            actor.install.remote(self._program)
            self.running[next(self._numbers)] = actor

    def _failed_to_start(self, error: RayError) -> None:
        if out_of_memory(error):
            cause = "its node ran out of memory. Free some, or use the local engine"
        else:
            last = str(error).strip().splitlines()[-1].rstrip(".")
            cause = f"{last}. Every node needs the same versions of Python, Ray and fedroot"
        if not (self.running or self._starting):
            raise FedrootError(f"No Ray worker could start: {cause}.") from error
        logger.warning("A Ray worker could not start: %s.", cause)


def out_of_memory(error: RayError) -> bool:
    """Whether Ray's memory monitor ended the worker. Only its first error has a class for that."""
    return isinstance(error, ray.exceptions.OutOfMemoryError) or "low on memory" in str(error)
