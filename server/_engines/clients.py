"""`Clients`: operators that are made where they run, when they are first needed."""

import operator as builtin_operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from fedroot import _checks
from fedroot._errors import FedrootError, InputError
from fedroot._types import Operator
from fedroot.server._engines.memory import Footprint, data_budget
from fedroot.server._engines.seeding import Seeds


class Clients(Sequence[Operator]):
    """`n` clients whose operators are made on demand, by `load(i)` for i from 0 to n − 1.

    Pass it wherever a list of operators goes. With the `ray` engine, `load` is called on the
    worker that serves the client, so the data never passes through your own process.

    load: must return the same operator every time, since a client may be loaded again, or on
        another worker. `random` and `numpy.random` are seeded by i while it runs.
    cache_mb: each process keeps the operators that it loaded, up to about so many megabytes.
        The others are loaded each time they are needed. By default a machine's processes share
        a quarter of its memory.

    >>> clients = Clients(1_000_000, lambda i: lambda x: x - i)
    >>> len(clients), clients[7](10)
    (1000000, 3)
    """

    _full: bool
    _room: float
    _elsewhere: Callable[[int], Operator] | None = None  # Loads a client whose files are not here.

    def __init__(
        self, n: int, load: Callable[[int], Operator], *, cache_mb: float | None = None
    ) -> None:
        if not callable(load):
            raise InputError(f"load must be a function of the client's index, not {load!r}.")
        self._n, self._load = _checks.whole("n", n, least=1), load
        self._cache_mb = _checks.optional("cache_mb", cache_mb, least=0)
        self._empty_cache()

    def __len__(self) -> int:
        return self._n

    def __getitem__(self, index: Any) -> Any:
        if type(index) is int and index in self._kept:
            return self._kept[index]
        if isinstance(index, slice):
            chosen = range(self._n)[index]
            return Clients(len(chosen), lambda i: self[chosen[i]], cache_mb=0)
        client = range(self._n)[builtin_operator.index(index)]
        if client in self._kept:
            return self._kept[client]
        if client not in self._latest:
            self._latest.clear()
            operator = self._make(client)
            # Clients take turns, so evicting the least recently used would evict the next needed.
            # Those that came first stay.
            self._full = self._full or self._footprint.add(operator) > self._room
            (self._latest if self._full else self._kept)[client] = operator
            return operator
        return self._latest[client]

    def __iter__(self) -> Iterator[Operator]:
        return map(self.__getitem__, range(self._n))

    def __repr__(self) -> str:
        return f"Clients({self._n}, {self._load!r})"

    def __getstate__(self) -> tuple[Any, ...]:
        return self._n, self._load, self._cache_mb

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._n, self._load, self._cache_mb = state
        self._empty_cache()

    def _empty_cache(self) -> None:
        self._kept: dict[int, Operator] = {}
        self._latest: dict[int, Operator] = {}
        self._footprint, self._full = Footprint(), False
        self._room = data_budget() if self._cache_mb is None else self._cache_mb * 1e6

    def _wrapped(self, wrap: Callable[[int, Any], Operator]) -> "Clients":
        """Where `load` gives only data: the clients whose operators are `wrap(i, load(i))`."""
        load = self._load
        return Clients(self._n, lambda i: wrap(i, load(i)), cache_mb=self._cache_mb)

    def _make(self, client: int) -> Operator:
        operator = self._loaded(client)
        _check_operator(client, operator)
        return operator

    def _loaded(self, client: int) -> Any:
        try:
            with Seeds("load") as seeds:
                seeds.seed(client)
                return self._load(client)
        except FedrootError as error:
            raise InputError(f"Client {client} could not be loaded: {error}") from error
        except Exception as error:
            if isinstance(error, FileNotFoundError) and self._elsewhere is not None:
                return self._elsewhere(client)
            cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
            raise InputError(f"Client {client} could not be loaded: {cause}.") from error


def checked_operators(operators: Any) -> Sequence[Operator]:
    """A user's operators as a checked sequence. `Clients` are checked later, as they load."""
    if isinstance(operators, Clients):
        return operators
    if not isinstance(operators, Iterable) or isinstance(operators, Mapping):
        raise InputError("operators must be a list with one callable per client, or Clients.")
    operators = list(operators)
    if not operators:
        raise InputError("operators is empty. Give one callable per client.")
    for client, operator in enumerate(operators):
        _check_operator(client, operator)
    return operators


def _check_operator(client: int, operator: object) -> None:
    if not (callable(operator) or callable(getattr(operator, "resolvent", None))):
        raise InputError(f"Operator {client} is a {type(operator).__name__}, not a callable.")
