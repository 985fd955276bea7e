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
from fedroot.strategies import Strategy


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
SPACES = {
    "fedog": (Axis("lam", 0.7), Axis("eta", 0.3), Axis("gamma", 0.7, high=1.0)),
    "acfeddr": (Axis("beta"), Axis("omega", 0.2, times="beta"), Axis("r", low=3.0)),
    "feddr": (Axis("beta"), Axis("omega", 0.2, times="beta")),
    "fedavg": (Axis("lr"),),
    "fedprox": (Axis("lr"), Axis("mu", per="lr")),
    "scaffold": (Axis("lr"),),
}
# A parameter of such a name, with a value from 0.5 up to 1, is searched between 0 and 1.
_SHARE = re.compile("momentum|decay|beta_?[12]")


def free_axes(
    options: RunOptions | OwnOptions,
    names: Sequence[str] | None = None,
    reported: dict[str, Any] | None = None,
) -> list[Axis]:
    """The parameters to search: those that are named, or else all that the user did not fix.

    A strategy without an entry in `SPACES` offers each parameter whose default is a positive float,
    and each whose default is None and which a run `reported` as one.
    """
    strategy = options.make_strategy(None)
    space = {axis.name: axis for axis in SPACES.get(options.strategy, ())}
    start = start_values(options, reported or {})
    takes, defaults = strategy._parameter_names(), _defaults(strategy)
    if names is None:
        offered = [name for name in space if name in takes]
        if not space or type(strategy).__module__.partition(".")[0] != "fedroot":
            floats = [
                name for name in takes if isinstance(start.get(name), float) and start[name] > 0
            ]
            offered += sorted(
                (name for name in floats if name not in space),
                key=lambda name: name != strategy.step_parameter,
            )
        names = [name for name in offered if name not in options.parameters]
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
        space.get(name) or _axis(name, start.get(name), defaults.get(name))
        for name in dict.fromkeys(names)
    ]


def start_values(options: RunOptions | OwnOptions, reported: dict[str, Any]) -> dict[str, Any]:
    """Each parameter's value in an untuned run."""
    return _defaults(options.make_strategy(None)) | reported | options.parameters


def _defaults(strategy: Strategy) -> dict[str, Any]:
    parameters = inspect.signature(type(strategy).__init__).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def _axis(name: str, value: Any, default: Any) -> Axis:
    share = _SHARE.search(name) and isinstance(value, float) and 0.5 <= value < 1
    if share:
        return Axis(name, 0.7, high=1.0)
    return Axis(name, 0.5, whole=True) if isinstance(default, int) else Axis(name)
