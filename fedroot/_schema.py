"""The names under which the state of a rule or a client is stored.

A built-in class lists them with `stored`, so renaming a field or a class does not change a format.
A user's class is stored under its own name and the names of its fields.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

from fedroot._errors import InputError
from fedroot._types import Payload

_Class = TypeVar("_Class", bound=type)


@dataclass(frozen=True)
class Schema:
    kind: str
    keys: dict[str, str]  # From each stored name to its field.


DECLARED: dict[type, Schema] = {}
_PLAIN = (type(None), int, float, str, bytes, np.generic, np.ndarray)


def stored(kind: str, same: str = "", **renamed: str) -> Callable[[_Class], _Class]:
    """Declare how a dataclass is stored.

    `same` lists the fields that are stored under their own name. Each further argument is a stored
    name, with the field that it holds.
    """

    def declare(cls: _Class) -> _Class:
        keys = {name: name for name in same.split()} | renamed
        if differing := set(keys.values()) ^ {field.name for field in fields(cls)}:
            raise TypeError(f"The schema of {cls.__name__} and its fields differ in {differing}.")
        if any(s.kind == kind and c.__name__ != cls.__name__ for c, s in DECLARED.items()):
            raise TypeError(f"Two classes are stored as {kind}.")
        DECLARED[cls] = Schema(kind, keys)
        return cls

    return declare


def schema_of(cls: type) -> Schema:
    if cls in DECLARED:
        return DECLARED[cls]
    # The prefix keeps a user's names apart from those of the built-in wrappers.
    return Schema(f"own:{cls.__name__}", {f"own:{f.name}": f.name for f in fields(cls)})


def dump(value: Any, where: str = "state") -> Any:
    """The value as plain data, with each dataclass as its kind and its stored fields."""
    if is_dataclass(value) and not isinstance(value, type):
        schema, name = schema_of(type(value)), type(value).__name__
        held = {k: dump(getattr(value, f), f"{name}.{f}") for k, f in schema.keys.items()}
        return {"__kind__": schema.kind, **held}
    return plain(value, where)


def plain(value: Any, where: str) -> Any:
    """The value, if it can be packed. `where` names it in the error."""
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        plain(list(value.values()), where)
    elif isinstance(value, (list, tuple)):
        for item in value:
            plain(item, where)
    elif not isinstance(value, _PLAIN) or (isinstance(value, np.ndarray) and value.dtype.hasobject):
        raise InputError(
            f"{where} holds a {type(value).__name__}, which cannot be stored. Keep arrays, "
            "numbers, text, None, and lists or dicts of those."
        )
    return value


def load(data: Any, own_class: Callable[[str], type]) -> Any:
    """Undo `dump`. `own_class(name)` finds a user's class."""
    if not (isinstance(data, dict) and "__kind__" in data):
        return data
    held: Payload = {key: load(item, own_class) for key, item in data.items()}
    kind = held.pop("__kind__")
    declared = [cls for cls, schema in DECLARED.items() if schema.kind == kind]
    cls = declared[0] if declared else own_class(kind.removeprefix("own:"))
    keys = schema_of(cls).keys
    if differing := sorted(key.removeprefix("own:") for key in keys.keys() ^ held.keys()):
        raise InputError(
            f"{cls.__name__} has changed since the checkpoint was written, in "
            f"{', '.join(differing)}. Restore the class, or start a new run."
        )
    return cls(**{keys[key]: item for key, item in held.items()})
