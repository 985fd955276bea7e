"""The typed messages that the two halves of an algorithm share.

A message is a dataclass with keyword arguments; subclassing makes it one.

>>> from numpy import ndarray
>>> class Change(Reply):
...     dx: ndarray
>>> class Step(Request[Change]):
...     x: ndarray
...     p: float = per_client()
"""

import math
import typing
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Generic, TypeVar, dataclass_transform

from fedroot._errors import InputError

__all__ = ["Query", "Reply", "Request", "per_client"]

# The runtime sends fields of these names beside a message's own.
_RESERVED = {"ack", "detail", "fault", "shape", "site_job", "ticket", "verb"}
_PER_CLIENT = ("p", "client")


def per_client() -> Any:
    """The default of a request's field that the runtime fills in for each client.

    A field `p` gets that client's chance of being in a cohort, and a field `client` its index.
    """
    return field(default=math.nan, metadata={"per_client": True})


@dataclass_transform(kw_only_default=True)
class _Message:
    _fields: ClassVar[tuple[str, ...]] = ()  # Those that are the same for every client.
    _per_client: ClassVar[tuple[str, ...]] = ()
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        own = {f.name: "per_client" in f.metadata for f in fields(dataclass(kw_only=True)(cls))}
        cls._fields = tuple(name for name in own if not own[name])
        cls._per_client = tuple(name for name in own if own[name])
        if taken := sorted(_RESERVED & own.keys()):
            raise InputError(f"{cls.__name__} has a field {taken[0]}, a name that fedroot uses.")
        if unknown := [name for name in cls._per_client if name not in _PER_CLIENT]:
            raise InputError(f"{cls.__name__}.{unknown[0]}: only p and client are per client.")


class Reply(_Message):
    """What a client sends back. The server gets one of the same class, with each field summed.

    A field is a `float`, an `int`, or an array. An array is flat and of the size of x, unless the
    request's `shapes` says otherwise. A field that may be None counts as zero where it is. A
    `dict` of numbers or arrays is summed key by key.
    """

    _hints: ClassVar[dict[str, Any]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        try:
            hints = typing.get_type_hints(cls, include_extras=True)
        except NameError as error:
            raise InputError(f"A field's type in {cls.__name__} is unknown: {error}.") from error
        cls._hints = {name: hints[name] for name in cls._fields}


ReplyType = TypeVar("ReplyType", bound=Reply, covariant=True)


class Request(_Message, Generic[ReplyType]):
    """What the server sends, as `class Step(Request[Change])` for replies of the class `Change`.

    A field is an array, a number, text or None. The client may change its state while it answers,
    and that change counts only if the server applies the reply.
    """

    verb: ClassVar[str]  # The request's name on the wire and in a site's log.
    _reply: ClassVar[type[Reply]]
    _stateful: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.verb = cls.__name__
        for base in vars(cls).get("__orig_bases__", ()):
            for argument in typing.get_args(base):
                if isinstance(argument, type) and issubclass(argument, Reply):
                    cls._reply = argument

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        """The shapes of those arrays of the reply that are not flat and of x's size."""
        return {}


class Query(Request[ReplyType]):
    """A request that needs no state at the client. A static method answers it."""

    _stateful = False
