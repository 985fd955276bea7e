"""The base of an algorithm's client half, and how a request finds the method that answers it."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

from fedroot._errors import InputError
from fedroot._schema import DECLARED, plain, schema_of
from fedroot._types import Payload
from fedroot.clients._runtime.operator import CheckedOperator
from fedroot.messages import Reply, Request


@dataclass_transform(kw_only_default=True)
class Client:
    """The client's half of an algorithm. It is a dataclass, and its fields are the client's state.

    A method `(self, G, request)` answers the requests of the class that `request` is annotated
    with, and may change the fields. The runtime keeps that change only if the server applied the
    reply. A `Query` needs no state, so a static method `(G, request)` answers it.
    """

    _answers: ClassVar[dict[type[Request[Any]], str]] = {}  # The method for each request class.

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclass(kw_only=True)(cls)
        cls._answers = dict(cls._answers)
        for name, member in vars(cls).items():
            if name != "create" and not name.startswith("_") and (kind := _answered_by(member)):
                if not kind._stateful and not isinstance(member, staticmethod):
                    raise InputError(
                        f"{cls.__name__}.{name} answers a Query, which has no state to read or "
                        "change. Make it a static method, or make the message a Request."
                    )
                cls._answers[kind] = name

    @classmethod
    def create(cls, G: CheckedOperator, request: Any) -> Self:
        """The state of a client that has none yet or has lost it, from the set-up request."""
        return cls()


def _answered_by(member: Any) -> type[Request[Any]] | None:
    function = member.__func__ if isinstance(member, staticmethod) else member
    if not inspect.isfunction(function):
        return None
    kind = function.__annotations__.get("request")
    kind = function.__globals__.get(kind) if isinstance(kind, str) else kind
    return kind if isinstance(kind, type) and issubclass(kind, Request) else None


class Handler(NamedTuple):
    request: type[Request[Any]]
    half: type[Client]
    method: str


def handlers(halves: Iterable[type[Client]]) -> dict[str, Handler]:
    """Which method answers each verb. A later half overrides an earlier one."""
    table: dict[str, Handler] = {}
    for half in halves:
        if not (isinstance(half, type) and issubclass(half, Client)):
            raise InputError(f"A client half must be a subclass of Client, not {half!r}.")
        if not half._answers:
            raise InputError(
                f"{half.__name__} answers no request. Give it a method such as "
                "step(self, G, request: Step), with that annotation."
            )
        table |= {kind.verb: Handler(kind, half, name) for kind, name in half._answers.items()}
    return table


_keys: Callable[[type], dict[str, str]] = cache(lambda half: schema_of(half).keys)


class Inner:
    """A request with the client half that answers it. A wrapper gets the one inside its own.

    All the halves of a request keep their fields in the one `state`, each under its stored names.
    """

    def __init__(self, layers: Sequence[Handler], request: Any, state: Payload) -> None:
        self._layers, self._request, self._state = layers, request, state
        self._client: Any = None

    def client(self, G: CheckedOperator) -> Any:
        """The half that will answer, with its state."""
        if self._client is None:
            half, state = self._layers[-1].half, self._state
            held = {name: state[key] for key, name in _keys(half).items() if key in state}
            self._client = half(**held) if held else half.create(G, self._request)
        return self._client

    def __call__(self, G: CheckedOperator) -> Any:
        """Answer the request with the operator G, and store the half's new state."""
        *inside, (kind, half, method) = self._layers
        more = [Inner(inside, self._request.inner, self._state)] if inside else []
        if not kind._stateful:
            return self._checked(getattr(half, method)(G, self._request, *more))
        reply = getattr(self.client(G), method)(G, self._request, *more)
        keys, values = _keys(half), vars(self._client)
        if half not in DECLARED:
            for name, value in values.items():
                plain(value, f"{half.__name__}.{name}")
            if lost := sorted(values.keys() - keys.values()):
                raise InputError(
                    f"{half.__name__}.{lost[0]} would be forgotten after each request. "
                    "Declare it as a field of the class, with a type."
                )
        self._state.update({key: values[name] for key, name in keys.items()})
        return self._checked(reply)

    def _checked(self, reply: object) -> Reply:
        kind, half, method = self._layers[-1]
        if not isinstance(reply, kind._reply):
            raise InputError(
                f"{half.__name__}.{method} returned {type(reply).__name__}, and the reply to "
                f"{kind.__name__} is a {kind._reply.__name__}."
            )
        return reply
