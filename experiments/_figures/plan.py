"""What a figure is made of."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from fedroot._types import Array

# "tiny" is for tests.
Size: TypeAlias = Literal["full", "quick", "tiny"]
Parameters: TypeAlias = dict[str, float]


@dataclass(frozen=True)
class Contender:
    """One curve of a panel.

    The search varies positive numbers, from `start`. `parameters` turns them into the method's
    own. `run(problem, parameters, steps, seed)` gives the residuals, fewer if it diverged.
    """

    label: str
    start: Mapping[str, float]
    parameters: Callable[..., Parameters]
    run: Callable[[Any, Parameters, range, int], Array]


@dataclass(frozen=True)
class Problem:
    """So many random instances of one kind and size. `build(seed)` makes one."""

    name: str
    build: Callable[[int], Any]
    steps: range
    instances: int


@dataclass(frozen=True)
class Panel:
    """The contenders' mean curves on `problem`, with the parameters found on `tuned_on`."""

    problem: Problem
    tuned_on: Problem
    contenders: Sequence[Contender]


@dataclass(frozen=True)
class Figure:
    number: int
    title: str
    x_label: str
    y_label: str
    panels: Sequence[Panel]
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Curve:
    """One method's residuals in one panel, a row for each instance."""

    panel: str
    method: str
    steps: range
    parameters: Parameters
    residuals: Array

    @property
    def mean(self) -> Array:
        """The mean over instances, as in the paper. It is infinite once any has diverged."""
        return self.residuals.mean(axis=0)

    @property
    def diverged(self) -> int:
        return int(np.isinf(self.residuals[:, -1]).sum())
