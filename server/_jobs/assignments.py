"""The values of `--set`, which `flwr run` takes as `set`."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from fedroot._checks import did_you_mean, unknown
from fedroot._errors import InputError
from fedroot.server._jobs.options import strategy_class


def read_assignments(
    assignments: Iterable[str], strategies: Sequence[str]
) -> dict[str, dict[str, Any]]:
    """Sort KEY=VALUE texts by strategy and "model". A bare key goes to each strategy that has it.

    >>> read_assignments(["fedavg.lr=1", "lr=0.1"], ["fedavg", "scaffold"])
    {'fedavg': {'lr': 1}, 'scaffold': {'lr': 0.1}, 'model': {}}
    """
    known = {name: strategy_class(name)._parameter_names() for name in strategies}
    values: dict[str, dict[str, Any]] = {name: {} for name in (*strategies, "model")}
    for assignment in sorted(assignments, key=lambda text: "." in text.partition("=")[0]):
        name, _, text = (part.strip() for part in assignment.partition("="))
        owner, _, key = name.rpartition(".")
        if not key or not text:
            raise InputError(f"--set needs KEY=VALUE, not {assignment!r}.")
        if owner and owner not in values:
            hint = did_you_mean(owner, values)
            raise InputError(f"--set {name}: {owner} is not among {', '.join(values)}.{hint}")
        owners = [owner] if owner else [each for each in strategies if key in known[each]]
        if not owners and list(strategies) == ["auto"]:
            raise InputError(f"--set {key} needs --strategy: auto chooses its own parameters.")
        if not owners:
            raise unknown("parameter", key, sorted({k for keys in known.values() for k in keys}))
        for each in owners:
            values[each][key] = _value(text)
    return values


def _value(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False, "null": None}.get(text.lower(), text)
