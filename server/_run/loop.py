"""The round loop: step, score, stop. Every engine and the deployment share it."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fedroot._errors import ClientsGoneError, DivergedError
from fedroot._types import Array, Payload
from fedroot.server._run.scoring import Scorer, Scores
from fedroot.server._run.stopping import Stopping, remedy
from fedroot.strategies import Driver

Row = dict[str, Any]
_COUNTERS = ("round", "bytes_up", "bytes_down", "seconds", "replies")


@dataclass(frozen=True)
class Result:
    """The outcome of a run.

    x: the answer, in the shape of x0. After divergence, the last point before it.
    status: "converged" (reached `tol`), "finished" (ran all rounds), "diverged", "incomplete"
        (a client is gone) or "interrupted".
    message: the cause and the remedy, where there is something to say, as when a run finishes
        above `tol` or far from a root.
    history: one dict per round, the set-up first, with `round`, `residual`, `objective`, the
        cumulative `bytes_up`, `bytes_down` and `seconds`, and the number of `replies` applied.
        What was not scored is NaN.
    cohorts: each round's client indexes, the set-up aside.
    strategy, parameters: the algorithm that ran, and its parameters at the end.
    reason: why `Auto` chose it.
    residual_kind: "residual", or "certificate" for set-valued operators.
    buffers: the clients' mean statistics at x, such as BatchNorm's.
    """

    x: Array
    status: str
    message: str
    history: list[Row] = field(repr=False)
    cohorts: list[list[int]] = field(repr=False)
    strategy: str
    parameters: dict[str, Any]
    reason: str
    residual_kind: str
    buffers: dict[str, Array] = field(repr=False)


class Run:
    """A run that can stop between any two rounds and go on, in this process or another.

    Observers are called after each new row of the history.
    """

    def __init__(
        self,
        driver: Driver,
        scorer: Scorer,
        *,
        tol: float | None = None,
        score_every: int = 1,
        observers: Sequence[Callable[["Run"], object]] = (),
    ) -> None:
        self.driver = driver
        self.history: list[Row] = []
        self.observers = list(observers)
        self.sound = True  # False once the state is not worth a checkpoint.
        self._scorer, self._tol, self._score_every = scorer, tol, score_every
        self._seconds = 0.0

    @property
    def round(self) -> int:
        """The last round that was completed."""
        return len(self.history) - 1

    def begin(self, x0: Any) -> None:
        """The set-up, as round 0."""
        with self._clock():
            self.driver.start(x0)
        self.x = self.driver.x0
        scores = self._scorer(self.driver, self.x)
        self._stopping = Stopping.at_start(self.driver, self._scorer, scores)
        self._record(self._relative(scores), self.driver.federation.n)

    def advance(self, rounds: int, interrupted: Callable[[], bool] = lambda: False) -> Result:
        """Go on until round `rounds`, the tolerance, divergence, a lost client or an interrupt."""
        driver, buffers = self.driver, {}
        try:
            while not self._converged() and self.round < rounds and not interrupted():
                self._step(last=self.round + 1 == rounds)
            status = "finished" if self.round >= rounds else "interrupted"
            status = "converged" if self._converged() else status
            remarks = [driver.absence()]
            if status == "finished":
                remarks.append(self._stopping.shortfall(driver, self.history[-1], self._tol))
            message, buffers = " ".join(filter(None, remarks)), driver.buffers()
            sent = driver.exchanges.transport
            self.history[-1].update(bytes_up=sent.bytes_up, bytes_down=sent.bytes_down)
        except DivergedError as error:
            name, status = type(driver.strategy).__name__, "diverged"
            message = f"{name} diverged in round {self.round}: {error}. {remedy(driver)}."
        except ClientsGoneError as error:
            status, message = "incomplete", f"Stopped after round {self.round}: {error}"
        return Result(
            x=np.array(self.x),
            status=status,
            message=message,
            history=self.history,
            cohorts=[driver.sampler.cohort(k) for k in range(1, self.round + 1)],
            strategy=driver.strategy.name,
            parameters=driver.rule.parameters(),
            reason=driver.reason,
            residual_kind=driver.residual_kind,
            buffers=buffers,
        )

    def snapshot(self) -> Payload:
        columns = {key: np.array([row[key] for row in self.history]) for key in self.history[0]}
        return {
            "driver": self.driver.snapshot(),
            "history": columns,
            "yardstick": self._stopping.snapshot(),
            "x": self.x,
        }

    def restore(self, snapshot: Payload) -> None:
        """Stand in for `begin`."""
        self.driver.restore(snapshot["driver"])
        self._restore_history(snapshot)

    def take_over(self, snapshot: Payload) -> None:
        """Stand in for `begin` where the clients changed: a set-up at the last x, as a round."""
        self._restore_history(snapshot)
        exchanges, last = self.driver.exchanges, self.history[-1]
        exchanges.round = self.round + 1
        exchanges.transport.bytes_up += last["bytes_up"]
        exchanges.transport.bytes_down += last["bytes_down"]
        with self._clock():
            self.driver.start(self.x)
        self._record(self._relative(self._scorer(self.driver, self.x)), exchanges.size)

    def _restore_history(self, snapshot: Payload) -> None:
        columns = {key: values.tolist() for key, values in snapshot["history"].items()}
        self.history = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
        self._stopping, self.x = Stopping(**snapshot["yardstick"]), snapshot["x"]
        self._seconds = self.history[-1]["seconds"]

    @contextmanager
    def _clock(self) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self._seconds += time.perf_counter() - started

    def _step(self, last: bool) -> None:
        number, replies, scores = self.round + 1, 0, {}
        try:
            with self._clock():
                replies = self.driver.step(number)
            if last or number % self._score_every == 0:
                with np.errstate(all="ignore"):
                    scores = self._scorer(self.driver, self.driver.x)
                if scores:
                    scores = self._relative(scores)
                    self._stopping.check_growth(scores, last)
        except DivergedError:
            self.sound = False
            self._record(scores, replies)
            raise
        except ClientsGoneError:
            if replies:  # Only the evaluation failed: the round itself stands.
                self.x = self.driver.x
                self._record(scores, replies)
            raise
        self.x = self.driver.x
        self._record(scores, replies)

    def _relative(self, scores: Scores) -> Scores:
        scores = {key: value for key, value in scores.items() if key != "size"}
        if self.driver.traits.set_valued:
            return scores | {"residual": self.driver.certificate()}
        return scores | {"residual": scores["residual"] / self._stopping.unit}

    def _record(self, scores: Scores, replies: int) -> None:
        sent = self.driver.exchanges.transport
        blank = self.history[0] if self.history else ("round", "residual", "objective", *_COUNTERS)
        counters = (self.round + 1, sent.bytes_up, sent.bytes_down, self._seconds, replies)
        row = dict.fromkeys(blank, math.nan) | dict(zip(_COUNTERS, counters, strict=True)) | scores
        self.history.append(row)
        for observer in self.observers:
            observer(self)

    def _converged(self) -> bool:
        return self._tol is not None and self._stopping.reached(self.history[-1], self._tol)
