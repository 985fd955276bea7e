"""The options of a run from Python, whose strategy is an object and not a name."""

import copy
import inspect
import json
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from fedroot._errors import InputError
from fedroot._types import Resolvent
from fedroot.server._jobs.controls import Controls
from fedroot.server._jobs.task import cannot_resume
from fedroot.server._storage import json_text
from fedroot.strategies import Auto, Options, Strategy, adapted


def checked_strategy(strategy: Any) -> Strategy:
    """What a user passed as a strategy, as one that the round loop can step."""
    return Auto() if strategy is None else adapted(strategy)


def with_options(strategy: Strategy, **options: Any) -> Strategy:
    """A copy with other `Options`, also of a strategy whose constructor does not take them."""
    changed = copy.copy(strategy)
    changed.options = {**strategy.options, **options}  # type: ignore[typeddict-item]
    return changed


def given_arguments(strategy: Strategy) -> dict[str, Any]:
    """The arguments that a strategy was made with, by name."""
    positional, keywords = strategy._arguments
    _, *names = inspect.signature(type(strategy).__init__).parameters
    return dict(zip(names, positional, strict=False)) | keywords


@dataclass(frozen=True)
class OwnOptions(Controls):
    """`given` is the user's strategy. It runs on `seed`, and with some parameters `changed`."""

    given: Strategy
    changed: dict[str, Any] = field(default_factory=dict)

    @property
    def strategy(self) -> str:
        return self.given.name

    @property
    def parameters(self) -> dict[str, Any]:
        """Those that are not left to the strategy."""
        own = given_arguments(self.given).items()
        fixed = {k: v for k, v in own if k not in Options.__annotations__ and v is not None}
        return fixed | self.changed

    def with_parameters(self, **values: Any) -> Self:
        return replace(self, changed=self.changed | values)

    def with_strategy(self, strategy: Strategy) -> Self:
        return replace(self, given=strategy)

    def make_strategy(self, resolvent: Resolvent | None) -> Strategy:
        given = self.given
        if not self.changed and self.seed == given.options["seed"]:
            return given
        made = given._with(**self.changed) if self.changed else given
        return with_options(made, **{**given.options, "seed": self.seed})

    def to_json(self) -> dict[str, Any]:
        options = self.given.options
        return {
            "strategy": self.strategy,
            "parameters": _described(self.parameters),
            "defaults": _own_defaults(type(self.given)),
            "resolvent": _described(options["resolvent"]),
            "fraction": options["fraction_train"],
            "sampling": options["sampling"],
            "probabilities": options["probabilities"],
            "min_replies": options["min_replies"],
            **{each.name: getattr(self, each.name) for each in fields(Controls)},
        }

    def resumed(self, folder: Path, stored: dict[str, Any]) -> dict[str, Any]:
        """run.json's options from now on. Refuses a change that would make it another run."""
        if "data" in stored:
            raise InputError(f"The command line began the run in {folder}. Use `fedroot resume`.")
        options = json.loads(json_text(self.to_json()))
        kept = [
            name for name in options if name not in ("parameters", "defaults", *Controls.MAY_CHANGE)
        ]
        then, now = (
            o["defaults"] | o["parameters"] | {k: o.get(k) for k in kept} for o in (stored, options)
        )
        for name in [*kept, *then, *now]:
            if then.get(name) != now.get(name):
                raise cannot_resume(folder, f"has {name}={then.get(name)!r}, not {now.get(name)!r}")
        return options


def _own_defaults(kind: type) -> dict[str, Any]:
    """The numbers in a user's class: its attributes, and its arguments' defaults."""
    found: dict[str, Any] = {}
    for each in reversed(kind.__mro__):
        if each.__module__.partition(".")[0] not in ("fedroot", "flwr", "abc", "builtins"):
            arguments = inspect.signature(vars(each).get("__init__", id)).parameters.values()
            found |= {**vars(each), **{argument.name: argument.default for argument in arguments}}
    return {k: v for k, v in found.items() if isinstance(v, (int, float)) and k[0] != "_"}


def _described(value: Any) -> Any:
    """Plain data as it is, and any other object by its name, which is the same in every process."""
    if isinstance(value, (np.ndarray, np.generic)):
        return _described(value.tolist()) if value.size <= 100 else f"array{value.shape}"
    if isinstance(value, (list, tuple)):
        return [_described(item) for item in value]
    if isinstance(value, dict):
        return {str(key): _described(item) for key, item in value.items()}
    if value is None or isinstance(value, (int, float, str)):
        return value
    return getattr(value, "__name__", type(value).__name__)
