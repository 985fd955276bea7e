"""Messages as flat payloads, also where one wraps another.

An adaptation wraps the plain rule's request in its own, as it wraps the rule. On the wire the
innermost message keeps its field names, and those of the wrapper at depth d get the prefix "d.".
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, TypeVar

from fedroot._errors import InputError
from fedroot._types import Payload
from fedroot.messages import Reply, Request


class WrappedReply(Reply):
    """The reply to a `Wrapping`: the inner reply, and any fields that a subclass adds."""

    inner: Any


_Wrapped = TypeVar("_Wrapped", bound=WrappedReply, covariant=True)


class Wrapping(Request[_Wrapped]):
    """A request around another. The client's wrapper answers it, and passes `inner` on."""

    inner: Request[Any]


def layers(message: Any) -> list[Any]:
    """The innermost message, and then those around it."""
    if isinstance(message, (Wrapping, WrappedReply)):
        return [*layers(message.inner), message]
    return [message]


def own_fields(kind: Any, depth: int) -> list[tuple[str, str]]:
    """The name on the wire of each field that a class of messages has at this depth."""
    return _wire_names(kind._fields, depth)


@cache
def _wire_names(names: tuple[str, ...], depth: int) -> list[tuple[str, str]]:
    if not depth:
        return [(name, name) for name in names]
    return [(f"{depth}.{name}", name) for name in names if name != "inner"]


def flatten(message: Request[Any] | Reply) -> Payload:
    """The fields that are not None. A dict's entries are named "FIELD:KEY"."""
    payload: Payload = {}
    for depth, layer in enumerate(layers(message)):
        for key, name in own_fields(type(layer), depth):
            value = getattr(layer, name)
            if isinstance(value, dict):
                payload |= {f"{key}:{entry}": item for entry, item in value.items()}
            elif value is not None:
                payload[key] = value
    return payload


def unflatten(kinds: Sequence[Any], payload: Payload) -> Any:
    """Undo `flatten`, given the classes of the layers, the innermost first."""
    message = None
    for depth, kind in enumerate(kinds):
        values = {name: payload[name] for name in kind._per_client}
        for key, name in own_fields(kind, depth):
            values[name] = payload[key] if key in payload else _entries(payload, f"{key}:") or None
        message = kind(**values, inner=message) if depth else kind(**values)
    return message


def _entries(payload: Payload, prefix: str) -> Payload:
    return {k.removeprefix(prefix): v for k, v in payload.items() if k.startswith(prefix)}


def reply_classes(request: Request[Any]) -> list[type[Reply]]:
    """The classes of the reply's layers, the innermost first."""
    try:
        return [layer._reply for layer in layers(request)]
    except AttributeError:
        name = type(request).__name__
        raise InputError(
            f"A request must say what its reply is, as in class {name}(Request[MyReply])."
        ) from None


def verb_of(request: Request[Any]) -> str:
    """The layers' verbs, the innermost first, joined by slashes."""
    return "/".join(layer.verb for layer in layers(request))


def is_stateful(request: Request[Any]) -> bool:
    return any(layer._stateful for layer in layers(request))


def per_client_fields(request: Request[Any]) -> set[str]:
    return {name for layer in layers(request) for name in layer._per_client}
