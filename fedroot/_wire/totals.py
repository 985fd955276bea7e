"""Adding replies. A strategy sees nothing else of them."""

import math
import typing
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from fedroot._errors import OperatorError
from fedroot._numerics import converted, two_sum
from fedroot._types import Payload
from fedroot._wire.nesting import layers, own_fields, reply_classes, unflatten
from fedroot._wire.records import is_finite
from fedroot.messages import Request

# A number from 0 whose total is the clients' largest. That needs no single reply either: it can be
# read from a sum of counts in logarithmic bins. In a round it is rounded up to the edge of its bin.
Largest: TypeAlias = Annotated[float, "largest"]
# A client sends an array, and the total is a pair: the rounded sum and what rounding dropped.
Precise: TypeAlias = Annotated[Any, "precise"]
# A flag by which a client says that it has nothing to add, so the other totals mean nothing. Under
# masking the server cannot read them, as they would be sums over only a part of the group.
Veto: TypeAlias = Annotated[int, "veto"]
MARKS = ("optional", "largest", "precise", "whole", "veto")  # The sets of keys in a `Form`.

BINS_PER_OCTAVE = 16
OCTAVES = 24  # The bins reach so far on either side of 1.
DROPPED = "~"  # Ends the key of what rounding dropped from a precise sum.


def bin_of(value: float) -> int:
    """The bin of a `Largest` in a round. They count from 0, and the last takes all beyond it."""
    octaves = min(max(math.log2(value), -OCTAVES), OCTAVES) if value > 0 else -OCTAVES
    return math.ceil(BINS_PER_OCTAVE * (octaves + OCTAVES))


def upper_edge(index: int) -> float:
    return 2.0 ** (index / BINS_PER_OCTAVE - OCTAVES) if index else 0.0


class Total(dict[str, Any]):
    """A sum of replies. Its arrays are its own, and in double precision."""


@dataclass(frozen=True)
class Form:
    """What a sound reply to some request holds, and how two such replies add up."""

    shapes: dict[str, tuple[int, ...]]  # () for a number.
    optional: frozenset[str] = frozenset()
    largest: frozenset[str] = frozenset()
    precise: frozenset[str] = frozenset()
    whole: frozenset[str] = frozenset()  # Counts.
    veto: frozenset[str] = frozenset()
    dicts: tuple[str, ...] = ()  # Keys with these prefixes are summed too, whatever their shapes.

    def flaw(self, reply: Payload) -> str | None:
        """Why a reply cannot be added, if it cannot."""
        for key, shape in self.shapes.items():
            value = reply.get(key)
            if isinstance(value, (int, float)) and not shape:
                continue
            if key in self.optional and key not in reply:
                continue
            if not _is_numeric(value):
                return f"its reply has no {key}"
            if (found := _shape(value)) != shape:
                return f"its reply's {key} has shape {found} instead of {shape}"
        for key in reply if self.dicts else ():
            if key.startswith(self.dicts) and not _is_numeric(reply[key]):
                return f"its reply's {key} is not a number"
        return None if is_finite(reply) else "its reply holds NaN or infinity"

    def total(self, terms: Iterable[Payload | None]) -> Total | None:
        """The sum of sound replies, with None for each client that gave none.

        They are added in pairs, then pairs of pairs, and so on. So the totals of consecutive
        blocks of 2^k clients may stand in for their replies, and the sum is the same to the last
        bit wherever those blocks were added.
        """
        stack: list[Payload | None] = []
        for place, term in enumerate(terms, 1):
            while place % 2 == 0:
                term, place = self._add(stack.pop(), term), place // 2
            stack.append(term)
        total = None
        while stack:
            total = self._add(stack.pop(), total)
        return None if total is None else self._own(total)

    def _holds(self, key: str) -> bool:
        return key in self.shapes or key.startswith(self.dicts)

    def _own(self, term: Payload) -> Total:
        if isinstance(term, Total):
            return term
        return Total({key: _copy(value) for key, value in term.items() if self._holds(key)})

    def _add(self, first: Payload | None, second: Payload | None) -> Payload | None:
        if first is None or second is None:
            return second if first is None else first
        total, partial = self._own(first), isinstance(second, Total)
        for key, value in second.items():
            if not (partial or self._holds(key)):
                continue
            if key not in total:
                total[key] = _copy(value)
            elif key in self.largest:
                total[key] = max(total[key], value)
            elif key in self.precise:
                total[key], dropped = two_sum(total[key], value.astype(np.float64, copy=False))
                total[key + DROPPED] = total.get(key + DROPPED, 0.0) + dropped
            elif key in self.shapes or _shape(total[key]) == _shape(value):
                total[key] += value
            else:
                raise OperatorError(f"The clients' {key} differ in shape, so they have no sum.")
        return total


def _shape(value: Any) -> tuple[int, ...]:
    return getattr(value, "shape", ())


def _is_numeric(value: Any) -> bool:
    if isinstance(value, (np.ndarray, np.generic)):
        return value.dtype.kind in "fiub"
    return isinstance(value, (int, float))


def _copy(value: Any) -> Any:
    if type(value) in (int, float):
        return value
    if isinstance(value, np.ndarray):
        return converted(value, np.float64)
    value = value.item() if isinstance(value, np.generic) else value
    return value + 0  # A flag becomes a count.


class _Field(NamedTuple):
    kind: str  # "number", "whole", "array", "dict", "largest", "precise" or "veto".
    optional: bool


@cache
def _field(hint: Any) -> _Field:
    optional = False
    if typing.get_origin(hint) in (typing.Union, UnionType):
        optional = NoneType in typing.get_args(hint)
        hint = typing.get_args(hint)[0]
    if marks := {"largest", "precise", "veto"} & set(getattr(hint, "__metadata__", ())):
        return _Field(marks.pop(), optional)
    if dict in (hint, typing.get_origin(hint)):
        return _Field("dict", optional)
    return _Field({bool: "whole", int: "whole", float: "number"}.get(hint, "array"), optional)


def form_of(request: Request[Any], dimension: int) -> Form:
    """The form of the replies to a request, where x has `dimension` entries."""
    shapes, dicts = {}, []
    marked = {mark: set[str]() for mark in MARKS}
    for depth, (layer, reply) in enumerate(
        zip(layers(request), reply_classes(request), strict=True)
    ):
        given = layer.shapes(dimension)
        for key, name in own_fields(reply, depth):
            kind, optional = _field(reply._hints[name])
            if kind == "dict":
                dicts.append(f"{key}:")
                continue
            usual = () if kind in ("number", "whole", "largest", "veto") else (dimension,)
            shapes[key] = tuple(given.get(name, usual))
            marked.get(kind, set()).add(key)
            if optional:
                marked["optional"].add(key)
    marked["whole"] |= marked["veto"]
    return Form(shapes, dicts=tuple(dicts), **{k: frozenset(v) for k, v in marked.items()})


def read_total(request: Request[Any], form: Form, total: Payload) -> Any:
    """A total as a reply of the request's own class."""
    payload = dict(total)
    for key in form.precise & payload.keys():
        dropped = payload.pop(key + DROPPED, None)
        payload[key] = payload[key], np.zeros_like(payload[key]) if dropped is None else dropped
    for prefix in form.dicts:
        if not any(key.startswith(prefix) for key in payload):
            payload[prefix.removesuffix(":")] = {}
    return unflatten(reply_classes(request), payload)
