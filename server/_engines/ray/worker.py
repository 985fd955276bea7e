"""What runs inside a Ray actor: a host, whose clients' states can move to another."""

import os
import pickle
import sys
import traceback
from collections.abc import Sequence
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from fedroot._errors import FedrootError
from fedroot._types import Operator
from fedroot.server._engines.host import Host
from fedroot.server._engines.memory import share_machine, state_budget
from fedroot.server._engines.ray.shipping import unpickled
from fedroot.server._engines.store import State

_BYTES_AT_ONCE = 32_000_000


class Outcome(NamedTuple):
    """What a part of some work gave, or the error that it raised.

    So any error that Ray itself raises means that a worker was lost.
    """

    value: Any = None
    checksums: Sequence[int] = ()  # Of the clients' states afterwards.
    error: Exception | None = None


class _Threaded(Sequence[Operator]):
    """Operators whose libraries keep to this worker's share of threads."""

    def __init__(self, operators: Sequence[Operator], threads: int) -> None:
        self._operators, self._threads, self._modules = operators, threads, 0
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
            os.environ[name] = str(threads)

    def __len__(self) -> int:
        return len(self._operators)

    def __getitem__(self, client: Any) -> Any:
        operator = self._operators[client]
        if len(sys.modules) != self._modules:
            # An import may have brought a BLAS or OpenMP library with its own threads.
            self._modules = len(sys.modules)
            threadpool_limits(self._threads)
        return operator


class Worker:
    """Ray runs an actor's calls in the order in which the driver made them."""

    def __init__(self, operators: Sequence[Operator], threads: int, neighbours: int) -> None:
        share_machine(neighbours)
        self._host = Host(_Threaded(operators, threads), state_budget())
        self._program: bytes | None = None

    def ready(self) -> None:
        """Returns once the worker is running and has done all that it was given before."""

    def install(self, program: bytes) -> None:
        self._program = program

    def clear(self) -> None:
        self._host.states.close()

    def settle(self, acks: Sequence[tuple[int, int]]) -> None:
        self._host.settle(acks)

    def load(self, client: int) -> None:
        """Load a client ahead of its work, which reports any error."""
        try:
            self._host.operators[client]
        except FedrootError:
            return

    def run(self, work: bytes, first: int, items: bytes, *arrivals: dict[int, State]) -> Outcome:
        """Take in the states that arrive from elsewhere, and do a part of some work."""
        host = self._host
        try:
            for states in arrivals:
                for client, state in states.items():
                    host.states[client] = state
            if self._program is not None:
                host.program, self._program = unpickled(self._program), None
            task, part = unpickled(work), unpickled(items)
            value = task(host, first, part)
            changed = part if task.stateful else ()
            return Outcome(value, [host.states[client].checksum for client, _ in changed])
        except Exception as error:
            return Outcome(error=_portable(error))

    def release(self, clients: Sequence[int]) -> dict[int, State]:
        """Give up these clients' states."""
        return {client: self._host.states.pop(client) for client in clients}

    def copy(self, clients: Sequence[int]) -> dict[int, State]:
        """The states of the first few of these clients."""
        states, size = {}, 0
        for client in clients:
            states[client] = self._host.states[client]
            if (size := size + states[client].size) > _BYTES_AT_ONCE:
                break
        return states


def _portable(error: Exception) -> Exception:
    """The error in a form that the driver can read, with its traceback if it was not foreseen."""
    trace = "".join(traceback.format_exception(error))
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(error, FedrootError):
        error.add_note(f"On a Ray worker:\n{trace}")
    return error
