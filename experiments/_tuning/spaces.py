"""Which of a strategy's parameters are searched, and on what scale."""

import inspect
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fedroot import _checks
from fedroot._errors import InputError
from fedroot.server import OwnOptions, RunOptions
from fedroot.strategies import FlowerStrategy, Strategy


@dataclass(frozen=True)
class Axis:
    """A parameter to search, by the logarithm of its distance from `low`.

    `decades` is a large step. With `high`, the logarithm is of the ratio of its distances from
    both ends. With `times` or `per`, the parameter is searched as a multiple of that earlier one,
    or of its inverse, since its good values move with it.
    """

    name: str
    decades: float = 1.0
    low: float = 0.0
    high: float = math.inf
    times: str | None = None
    per: str | None = None
    whole: bool = False

    def moved(self, start: dict[str, Any], values: dict[str, Any], steps: float) -> float:
        """Its value so many large steps from `start`, given the `values` of earlier axes."""
        factor, gap = 10 ** (self.decades * steps), start[self.name] - self.low
        if self.times:
            factor *= values[self.times] / start[self.times]
        if self.per:
            factor *= start[self.per] / values[self.per]
        if self.high == math.inf:
            gap *= factor
        else:
            share = min(max(gap / (self.high - self.low), 0.05), 0.95)
            gap = (self.high - self.low) / (1 + (1 - share) / (share * factor))
        if self.whole:
            return max(1, round(gap))
        # Three digits, so that the printed value is the one that ran.
        return float(f"{self.low + float(f'{gap:.3g}'):.12g}")


# What is searched, the weightiest parameter first. Others go by `free_axes`.
SPACES: dict[str, Sequence[Axis]] = {
    "fedog": (Axis("lam", 0.7), Axis("eta", 0.3), Axis("gamma", 0.7, high=1.0)),
    "acfeddr": (Axis("beta"), Axis("omega", 0.2, times="beta"), Axis("r", low=3.0)),
    "feddr": (Axis("beta"), Axis("omega", 0.2, times="beta")),
    "fedavg": (Axis("lr"),),
    "fedprox": (Axis("lr"), Axis("mu", per="lr")),
    "scaffold": (Axis("lr"),),
    "private-fedavg": (),  # A search would spend privacy that ε does not count.
}
_FLOWER = (Axis("lr"), Axis("eta"), Axis("server_learning_rate", 0.3))
# A parameter of such a name, with a value from 0.5 up to 1, is searched between 0 and 1.
_SHARE = re.compile("momentum|decay|beta_?[12]")


def free_axes(
    options: RunOptions | OwnOptions,
    names: Sequence[str] | None = None,
    reported: dict[str, Any] | None = None,
) -> list[Axis]:
    """The parameters to search: those that are named, or else all that the user did not fix.

    A user's own strategy offers each parameter whose default is a positive float,
    and each whose default is None and which a run `reported` as one.
    """
    strategy = options.make_strategy(None)
    start, defaults = start_values(options, reported or {}), _defaults(strategy)
    takes, fixed = strategy._parameter_names(), set(options.parameters)
    space = SPACES.get(options.strategy)
    if isinstance(strategy, FlowerStrategy):
        steps = strategy._steps()
        space, takes = [axis for axis in _FLOWER if axis.name in ("lr", *steps)], [*takes, *steps]
        fixed |= {name for name, (_, default) in steps.items() if not default}
    axes = {axis.name: axis for axis in space or ()}
    if names is None:
        offered = [name for name in axes if name in takes]
        if is_own(strategy):
            floats = [n for n in takes if isinstance(start.get(n), float) and start[n] > 0]
            offered += sorted(floats, key=lambda name: name != strategy.step_parameter)
        names = [name for name in offered if name not in fixed]
    for name in names:
        if name not in takes:
            raise _checks.unknown(f"{options.strategy} parameter", str(name), takes)
        value = start.get(name)
        unknown_yet = value is None and reported is None
        if not (unknown_yet or (isinstance(value, (int, float)) and value > 0)):
            raise InputError(
                f"To tune {name}, the search needs a positive number to start from, not {value!r}. "
                "Give the strategy one."
            )
    return [
        axes.get(name) or _axis(name, start.get(name), defaults.get(name))
        for name in dict.fromkeys(names)
    ]


def start_values(options: RunOptions | OwnOptions, reported: dict[str, Any]) -> dict[str, Any]:
    """Each parameter's value in an untuned run."""
    strategy = options.make_strategy(None)
    held = strategy._steps() if isinstance(strategy, FlowerStrategy) else {}
    steps = {name: value for name, (value, _) in held.items()}
    return _defaults(strategy) | steps | reported | options.parameters


def is_own(strategy: Strategy) -> bool:
    """Whether a user wrote the strategy's class."""
    return not type(strategy).__module__.startswith("fedroot.") and not isinstance(
        strategy, FlowerStrategy
    )


def _defaults(strategy: Strategy) -> dict[str, Any]:
    parameters = inspect.signature(type(strategy).__init__).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def _axis(name: str, value: Any, default: Any) -> Axis:
    share = _SHARE.search(name) and isinstance(value, float) and 0.5 <= value < 1
    if share:
        return Axis(name, 0.7, high=1.0)
    return Axis(name, 0.5, whole=True) if isinstance(default, int) else Axis(name)
