"""`--tune`: the same search, with the same number of trials, for every strategy."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fedroot._errors import DivergedError, InputError, OperatorError
from fedroot._types import Array
from fedroot.experiments._search import search
from fedroot.server import traits_of
from fedroot.server._jobs.job import Job
from fedroot.server._jobs.options import RunOptions
from fedroot.server._jobs.workload import Workload
from fedroot.server._run.loop import Result, Row

# Trials run on the seed plus this, so that no reported run is one that the search has seen.
SEED_OFFSET = 1000
_ROUNDING = 1e-14
_FAILED = 1e6  # Above the score of any trial that ran to its end.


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
        # Three digits, so that the printed value is the one that ran.
        return float(f"{self.low + float(f'{gap:.3g}'):.12g}")


# What is searched, the weightiest parameter first. A strategy that is not here runs as it is.
SPACES = {
    "fedog": (Axis("lam", 0.7), Axis("eta", 0.3), Axis("gamma", 0.7, high=1.0)),
    "acfeddr": (Axis("beta"), Axis("omega", 0.2, times="beta"), Axis("r", low=3.0)),
    "feddr": (Axis("beta"), Axis("omega", 0.2, times="beta")),
    "fedavg": (Axis("lr"),),
    "fedprox": (Axis("lr"), Axis("mu", per="lr")),
    "scaffold": (Axis("lr"),),
}


def settled(workload: Workload, options: RunOptions) -> tuple[RunOptions, str]:
    """The options with `auto` replaced by the strategy that it chooses, and its reason."""
    strategy = options.make_strategy(workload.model.resolvent)
    chosen, reason = strategy._select(traits_of(workload.operators), workload.model.x0.size)
    return replace(options, strategy=chosen.name), reason


def free_axes(options: RunOptions) -> list[Axis]:
    """The parameters to search: those of the strategy's space that the user did not fix."""
    return [
        axis for axis in SPACES.get(options.strategy, ()) if axis.name not in options.parameters
    ]


def score(result: Result, rounds: int, by_objective: bool) -> float:
    """Lower is better: the mean log residual, or objective, over the last fifth of the rounds.

    Fewer rounds would reward a noisy run for its luck. The mean over all rounds counts a little, so
    that of two exact runs the faster wins. Of two that blow up, the later one is better, which
    points the search back to safety.
    """
    if result.status not in ("finished", "converged"):
        return _FAILED * (2 - len(result.history) / (rounds + 2))
    column = "objective" if by_objective else "residual"
    values = [row[column] for row in result.history]
    if result.status == "converged":  # What counts is how soon, not how far it overshot.
        values[-1:] = [values[-1] if by_objective else 0.0] * (rounds + 2 - len(values))
    logs = np.log10(np.clip(values, _ROUNDING, 1e300))
    tail = logs[-max(1, rounds // 5) :]
    return float(np.nanmean(tail) + 0.01 * np.nanmean(logs))


class _Interrupted(Exception):
    """Ctrl-C was pressed during a trial."""


class _Trials:
    """Runs trials, and keeps the best one and the bill."""

    def __init__(self, job: Job, show: Callable[[Row], None]) -> None:
        self._job, self._show = job, show
        traits = traits_of(job.task.operators)
        # A certificate changes with the parameters, and a network's gradient vanishes in bad
        # places too.
        self._by_objective = traits.objective and (traits.set_valued or not traits.monotone)
        self.best: tuple[float, dict[str, float], float] = (math.inf, {}, math.nan)
        self.defaults: dict[str, Any] = {}
        self.count = self.rounds = self.bytes = 0

    def run(self, values: dict[str, float]) -> float:
        """The score of the strategy with these values, beside those that the user fixed."""
        options = self._job.options
        try:
            trial = replace(options, parameters=options.parameters | values)
            result = replace(self._job, options=trial, observers=[self._observe]).run()
        except (InputError, OperatorError, DivergedError):
            if not values:
                raise
            self.count += 1
            return 2 * _FAILED
        if result.status == "interrupted":
            raise _Interrupted
        last, value = result.history[-1], score(result, options.rounds, self._by_objective)
        self.count += 1
        self.rounds += last["round"]
        self.bytes += last["bytes_up"] + last["bytes_down"]
        self.defaults = self.defaults or result.parameters
        if value < self.best[0]:
            self.best = (value, values, last["residual"])
        return value

    def _observe(self, run: Any) -> None:
        done = self.count * self._job.options.rounds + run.round
        best = self.best[2] if self.count else run.history[-1]["residual"]
        self._show({"round": done, "residual": best})


def tune(job: Job, trials: int, show: Callable[[Row], None]) -> dict[str, Any] | None:
    """Search the job's `free_axes`. Returns run.json's `tuning`, or None after Ctrl-C.

    The first trial is the strategy's defaults. The search starts from the values that they ended
    with, and `chosen` is empty if nothing beat them. `show` gets the rounds done in all trials and
    the best trial's residual.
    """
    axes, started = free_axes(job.options), time.perf_counter()
    seed = job.options.seed + SEED_OFFSET
    runner = _Trials(replace(job, options=replace(job.options, seed=seed)), show)

    def trial(point: Array) -> float:
        values = dict(runner.defaults)
        for axis, steps in zip(axes, point.tolist(), strict=True):
            values[axis.name] = axis.moved(runner.defaults, values, steps)
        return runner.run({axis.name: values[axis.name] for axis in axes})

    try:
        runner.run({})
        search(trial, len(axes), trials - 1)
    except _Interrupted:
        return None
    return {
        "chosen": runner.best[1],
        "seed": seed,
        "trials": runner.count,
        "rounds": runner.rounds,
        "bytes": runner.bytes,
        "seconds": time.perf_counter() - started,
    }
