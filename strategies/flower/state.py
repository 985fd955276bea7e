"""What a Flower strategy keeps in its attributes, such as momentum, as plain data."""

import copy
from collections import deque
from pathlib import PurePath
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord
from flwr.serverapp.strategy import Strategy

from fedroot._types import Payload
from fedroot.strategies.baselines import FedProx

# Marks a strategy that has run: its state before the run, and the attributes that the run left.
_RAN = "_fedroot_run"
_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple, "set": set}


class _UnstorableError(Exception):
    pass


def layers_of(strategy: Strategy) -> list[Any]:
    """A strategy, and then those that it wraps."""
    inside = [value for value in vars(strategy).values() if isinstance(value, Strategy)]
    return [strategy, *(layer for each in inside for layer in layers_of(each))]


def save(strategy: Strategy) -> tuple[list[Payload], str]:
    """The attributes of each layer, and the name of one that could not be saved, if any."""
    states, unsaved = [], ""
    for layer in layers_of(strategy):
        states.append(state := dict[str, Any]())
        for name, value in _attributes(layer).items():
            try:
                state[name] = _dump(value)
            except _UnstorableError as error:
                unsaved = f"{type(layer).__name__}.{name} holds a {error}"
        if _RAN in vars(layer):
            vars(layer)[_RAN]["left"] = _attributes(layer)
    return states, unsaved


def load(strategy: Strategy, states: list[Payload]) -> None:
    for layer, state in zip(layers_of(strategy), states, strict=True):
        vars(layer).update({name: _load(value) for name, value in state.items()})


def rewind(strategy: Strategy) -> list[Payload]:
    """Undo what an earlier run did to a strategy, and return its state.

    A run works on the user's own object, so that they can look at it afterwards. What they have
    set on it since then stays.
    """
    for layer in layers_of(strategy):
        ran, attributes = vars(layer).pop(_RAN, None), vars(layer)
        for name, value in ran["left"].items() if ran else ():
            if name not in attributes or attributes[name] is not value:
                continue
            if name not in ran["had"]:
                del attributes[name]
            elif name in ran["before"]:
                attributes[name] = _load(copy.deepcopy(ran["before"][name]))
    states = copy.deepcopy(save(strategy)[0])
    for layer, state in zip(layers_of(strategy), states, strict=True):
        vars(layer)[_RAN] = {"had": set(vars(layer)), "before": state, "left": _attributes(layer)}
    return states


def _attributes(layer: Any) -> Payload:
    """Those that can hold state: no functions, paths, inner strategies or options of our own."""
    ours = {*vars(FedProx()), "_hosted"} if hasattr(layer, "_arguments") else set()
    return {
        name: value
        for name, value in vars(layer).items()
        if not (name == _RAN or name in ours)
        and not (callable(value) or isinstance(value, (Strategy, PurePath)))
    }


def _dump(value: Any) -> Any:
    """A container becomes a list, whose first entry says what it was."""
    if isinstance(value, (type(None), int, float, str, bytes, np.generic)):
        return value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value
    if isinstance(value, ArrayRecord):
        return ["arrays", *([key, array.numpy()] for key, array in value.items())]
    if type(value) is dict:
        return ["dict", *([_dump(key), _dump(item)] for key, item in value.items())]
    if type(value) in _SEQUENCES.values():
        return [type(value).__name__, *map(_dump, value)]
    if type(value) is deque:
        return ["deque", value.maxlen, *map(_dump, value)]
    if isinstance(value, np.random.Generator) and isinstance(value.bit_generator, np.random.PCG64):
        return ["generator", dict(value.bit_generator.state)]
    raise _UnstorableError(type(value).__name__)


def _load(data: Any) -> Any:
    match data:
        case ["arrays", *pairs]:
            return ArrayRecord({key: Array(array) for key, array in pairs})
        case ["dict", *pairs]:
            return {_load(key): _load(item) for key, item in pairs}
        case ["deque", maxlen, *items]:
            return deque(map(_load, items), maxlen)
        case ["generator", state]:
            generator = np.random.default_rng()
            generator.bit_generator.state = state
            return generator
        case [kind, *items]:
            return _SEQUENCES[kind](map(_load, items))
    return data
