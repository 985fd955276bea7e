"""The search that every method gets alike, and the values that it found."""

import json
import math
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import numpy as np

from fedroot._types import Array
from fedroot.experiments._figures.plan import Contender, Parameters, Problem
from fedroot.experiments._tuning import nelder_mead

TRIALS = 40
# The figures use seeds from 0, so no figure shows an instance that its methods were tuned on.
SEED = 1_000_000


def stored(number: int) -> dict[str, Any]:
    """A figure's `parameters` by problem and method, and the `commands` that find them again."""
    return json.loads(files(__package__).joinpath("tuned.json").read_text("utf-8"))[str(number)]


def search(
    contender: Contender, problem: Problem, build: Callable[[int], Any], tried: Callable[[], None]
) -> Parameters:
    """The best of `TRIALS` settings that Nelder-Mead chooses, on a logarithmic scale."""
    seeds, steps = range(SEED, SEED + problem.instances), problem.steps
    trials: list[tuple[float, Parameters]] = []

    def objective(logs: Array) -> float:
        values = contender.parameters(**dict(zip(contender.start, np.exp(logs), strict=True)))
        values = {name: _rounded(value) for name, value in values.items()}
        runs = [padded(contender.run(build(s), values, steps, s), len(steps)) for s in seeds]
        trials.append((score(np.mean(runs, axis=0)), values))
        tried()
        return trials[-1][0]

    start = np.log(list(contender.start.values()))
    nelder_mead(
        objective, start, math.log(2) * np.eye(len(start)), calls=TRIALS, reach=math.log(1e3)
    )
    return min(trials, key=lambda trial: trial[0])[1]


def score(residuals: Array) -> float:
    """The mean log residual over the last tenth. Of runs that reach rounding, the fastest wins."""
    logs = np.log10(np.clip(residuals, 1e-14, 1e12))
    return float(logs[-max(1, len(logs) // 10) :].mean() + 0.1 * logs.mean())


def padded(residuals: Array, length: int) -> Array:
    """A curve that ended early stays at 0 if it found an exact root, and else at infinity."""
    curve = np.full(length, 0.0 if residuals[-1] == 0 else math.inf)
    curve[: len(residuals)] = np.where(np.isnan(residuals), math.inf, residuals)
    return curve


def _rounded(value: float) -> float:
    """Short enough to store, so that the stored value is the very one that was tried."""
    return value if isinstance(value, int) else float(f"{value:.5g}")
