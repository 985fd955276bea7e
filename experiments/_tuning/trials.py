"""Tuning: the same search, with the same number of trials, for every strategy."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fedroot._errors import DivergedError, OperatorError
from fedroot._types import Array
from fedroot.experiments._report import tuning_outcome
from fedroot.experiments._tuning.search import search
from fedroot.experiments._tuning.spaces import free_axes, is_own, start_values
from fedroot.server import Console, Job, OwnOptions, Result, Row, Run, RunOptions
from fedroot.strategies import Auto

# Trials run on the seed plus this, so that no reported run is one that the search has seen.
SEED_OFFSET = 1000
_ROUNDING = 1e-14
_FAILED = 1e6  # Above the score of any trial that ran to its end.


def settled(job: Job) -> tuple[RunOptions | OwnOptions, str]:
    """The job's options with `auto` replaced by the strategy that it chooses, and its reason."""
    if not isinstance(job.strategy, Auto):
        return job.options, ""
    chosen, reason = job.strategy._select(job.traits(), job.task.x0.size)
    return job.options.with_strategy(chosen), reason


def tuned(
    job: Job, trials: int, console: Console, names: Sequence[str] | None = None, label: str = ""
) -> tuple[Job, dict[str, Any]]:
    """The job with the best parameters found, and its fields for run.json.

    Ctrl-C raises KeyboardInterrupt, since half a search is not worth keeping.
    """
    options, reason = settled(job)
    plain = replace(job, options=options, evaluators=(), interrupted=console.interrupted)
    with console.progress(f"tuning {label or options.strategy}", trials * options.rounds) as show:
        tuning = tune(plain, trials, show, names)
    if tuning is None:
        console.say(f"{plain.label} has nothing {'left ' * bool(options.parameters)}to tune.")
        return job, {}
    console.say(f"Tuning {plain.label} {tuning_outcome(tuning)}")
    return with_tuning(job, tuning | {"reason": reason})


def with_tuning(job: Job, tuning: dict[str, Any]) -> tuple[Job, dict[str, Any]]:
    """The job with the parameters that a search chose, and its fields for run.json."""
    options = settled(job)[0].with_parameters(**tuning["chosen"])
    return replace(job, options=options), {"tuning": tuning}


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
    # An objective may be negative, so its logarithm is taken on both sides of 0.
    bounded = np.clip(values, -1e300, 1e300)
    logs = np.sign(bounded) * np.log10(np.maximum(np.abs(bounded) / _ROUNDING, 1.0))
    tail = logs[-max(1, rounds // 5) :]
    return float(np.nanmean(tail) + 0.01 * np.nanmean(logs))


class _Trials:
    """Runs trials, and keeps the best one and the bill."""

    def __init__(self, job: Job, show: Callable[[Row], None]) -> None:
        self._job, self._show = job, show
        traits = job.traits()
        # A certificate changes with the parameters, and a network's gradient vanishes in bad
        # places too.
        self._by_objective = traits.objective and (traits.set_valued or not traits.monotone)
        self.best: tuple[float, dict[str, float], float] = (math.inf, {}, math.nan)
        self.defaults: dict[str, Any] = {}
        self.count = self.rounds = self.bytes = 0

    def run(self, values: dict[str, Any]) -> float:
        """The score of the strategy with these values, beside those that the user fixed."""
        options = self._job.options
        try:
            trial = options.with_parameters(**values)
            result = replace(self._job, options=trial, observers=[self._observe]).run()
        except (ValueError, OperatorError, DivergedError):  # A strategy may refuse the values.
            if not values:
                raise
            self.count += 1
            return 2 * _FAILED
        if result.status == "interrupted":
            raise KeyboardInterrupt
        last, value = result.history[-1], score(result, options.rounds, self._by_objective)
        self.count += 1
        self.rounds += last["round"]
        self.bytes += last["bytes_up"] + last["bytes_down"]
        self.defaults = self.defaults if values else result.parameters
        if value < self.best[0]:
            self.best = (value, values, last["residual"])
        return value

    def _observe(self, run: Run) -> None:
        done = self.count * self._job.options.rounds + run.round
        best = self.best[2] if self.count else run.history[-1]["residual"]
        self._show({"round": done, "residual": best})


def tune(
    job: Job, trials: int, show: Callable[[Row], None], names: Sequence[str] | None = None
) -> dict[str, Any] | None:
    """Search the job's `free_axes`. Returns run.json's `tuning`, or None if there are none.

    The first trial is the strategy's defaults. The search starts from the values that they ended
    with, and `chosen` is empty if nothing beat them. `show` gets the rounds done in all trials and
    the best trial's residual.
    """
    options, started = job.options, time.perf_counter()
    # A strategy of one's own may show only in a run which numbers it has.
    if not free_axes(options, names) and (names is not None or not is_own(job.strategy)):
        return None
    seed = options.seed + SEED_OFFSET
    runner = _Trials(replace(job, options=replace(options, seed=seed)), show)
    runner.run({})
    start = start_values(options, runner.defaults)
    if not (axes := free_axes(options, names, runner.defaults)):
        return None
    # Giving a step would turn off the metric in which the defaults found it.
    in_metric = runner.defaults.get("metric") is True and "metric" not in options.parameters
    kept = {"metric": True} if in_metric else {}

    def trial(point: Array) -> float:
        values = dict(start)
        for axis, steps in zip(axes, point.tolist(), strict=True):
            values[axis.name] = axis.moved(start, values, steps)
        return runner.run({axis.name: values[axis.name] for axis in axes} | kept)

    search(trial, len(axes), trials - 1)
    return {
        "chosen": runner.best[1],
        "seed": seed,
        "trials": runner.count,
        "rounds": runner.rounds,
        "bytes": runner.bytes,
        "seconds": time.perf_counter() - started,
    }
