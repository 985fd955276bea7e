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
from fedroot.server._run.confirmation import Confirmation
from fedroot.server._run.scoring import Scorer, Scores
from fedroot.server._run.stopping import Stopping, remedy
from fedroot.strategies import Driver

Row = dict[str, Any]
_COUNTERS = ("round", "bytes_up", "bytes_down", "seconds", "replies")
# Without a tolerance, a run that ends below the first is checked to within the second.
_LOOKS_EXACT, _ROUGHLY = 1e-6, 1e-4
# The names that a run and its report use, and that `evaluate` therefore may not.
OWN_COLUMNS = ("residual", "objective", *_COUNTERS, "bytes", "evaluation_bytes", "strategy", "seed")
EXACT = "The answer is exact to rounding."
Evaluator = Callable[["Run", Array], Scores]
Observer = Callable[["Run"], object]


@dataclass(frozen=True)
class Result:
    """The outcome of a run.

    x: the answer, in the shape of x0. After divergence, the last point before it.
    status: "converged" (reached `tol`), "finished" (ran all rounds), "diverged", "incomplete"
        (a client is gone), "stopped" (by StopIteration) or "interrupted" (by Ctrl-C).
    message: the cause and the remedy, where there is something to say, as when a run finishes
        above `tol` or far from a root.
    history: one dict per round, the set-up first, with `round`, `residual`, `objective`, the
        cumulative `bytes_up`, `bytes_down` and `seconds`, and the number of `replies` applied.
        What `evaluate` returns follows. What was not scored is NaN.
    cohorts: each round's client indexes, the set-up aside.
    strategy, parameters: the algorithm that ran, and its parameters at the end.
    reason: why `Auto` chose it, and any change of method after a stall.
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

    Evaluators add columns at each scored round. Observers are called after each new row.
    """

    def __init__(
        self,
        driver: Driver,
        scorer: Scorer,
        *,
        tol: float | None = None,
        until_exact: bool = False,
        score_every: int = 1,
        observers: Sequence[Observer] = (),
    ) -> None:
        self.driver, self._confirmation = driver, Confirmation(driver)
        self.history: list[Row] = []
        self.evaluators: list[Evaluator] = []
        self.observers = list(observers)
        self.sound = True  # False once the state is not worth a checkpoint.
        self._scorer, self._tol, self._score_every = scorer, tol, score_every
        self._until_exact, self._seconds = until_exact, 0.0
        self._stop: tuple[str, str] | None = None
        self._buffers: dict[str, Array] | None = None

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
        self._record(self._relative(scores) | self._evaluate(self.x), self.driver.federation.n)

    def advance(self, rounds: int, interrupted: Callable[[], bool] = lambda: False) -> Result:
        """Go on until round `rounds`, the tolerance, divergence, a lost client or a stop."""
        driver = self.driver
        try:
            while not (self._stop or self._converged() or self.round >= rounds or interrupted()):
                self._step(last=self.round + 1 == rounds)
            status, remark = self._ending(rounds)
            message = " ".join(
                filter(None, (driver.change_of_strategy(), driver.absence(), remark))
            )
            buffers, sent = driver.buffers(), driver.exchanges.transport
            self.history[-1].update(bytes_up=sent.bytes_up, bytes_down=sent.bytes_down)
        except DivergedError as error:
            name = driver.strategy._label
            message = f"{name} diverged in round {self.round}: {error}. {remedy(driver)}."
            return self.result("diverged", message)
        except ClientsGoneError as error:
            return self.result("incomplete", f"Stopped after round {self.round}: {error}")
        return self.result(status, message, buffers)

    def stop(self, cause: str, status: str = "stopped") -> None:
        """End the run once the current round is recorded."""
        self._stop = self._stop or (status, cause)

    def buffers(self) -> dict[str, Array]:
        """The clients' mean statistics at this round. Like scoring, that is not in the bytes."""
        if self._buffers is None and self.sound:
            sent = self.driver.exchanges.transport
            counted = sent.bytes_up, sent.bytes_down
            self._buffers = self.driver.buffers()
            sent.bytes_up, sent.bytes_down = counted
        return {name: np.array(value) for name, value in (self._buffers or {}).items()}

    def scores_as_before(self) -> bool:
        """Whether the operators still give the scores that the restored history has.

        Operators that are random cannot be told apart in this way, and pass.
        """
        scored = not math.isnan(self.history[-1]["residual"])
        x, row = (self.x, self.history[-1]) if scored else (self.driver.x0, self.history[0])
        now, agree = self._score(x), self._stopping.agree
        return agree(self.driver, now, row) or not agree(self.driver, now, self._score(x))

    def _ending(self, rounds: int) -> tuple[str, str]:
        """The status of a run that ended between two rounds, and what to say of it."""
        status, cause = self._stop or ("finished" if self.round >= rounds else "interrupted", "")
        if self._converged():
            return "converged", EXACT * self._until_exact
        if status == "interrupted":
            return status, ""
        last = self.history[-1]
        if status == "finished":
            return status, self._stopping.shortfall(self.driver, last, self._tol) or self._doubt()
        if math.isnan(last["residual"]):
            last.update(self._score(self.x) | self._evaluate(self.x))
            self._fill_columns()
        rise = self._stopping.rise(self.driver, last)
        return status, f"Stopped after round {self.round}: {cause}. {rise}".rstrip()

    def result(
        self, status: str, message: str = "", buffers: dict[str, Array] | None = None
    ) -> Result:
        """The run up to its last whole round."""
        driver = self.driver
        return Result(
            x=np.array(self.x),
            status=status,
            message=message,
            history=self.history,
            cohorts=[driver.cohort_of(k) for k in range(1, self.round + 1)],
            strategy=driver.running[0],
            parameters=driver.rule.parameters(),
            reason=driver.reason,
            residual_kind=driver.residual_kind,
            buffers=buffers or {},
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
        self._record(self._score(self.x), exchanges.size)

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
        number, replies, self._buffers = self.round + 1, 0, None
        scores: Scores = {}
        try:
            with self._clock():
                replies = self.driver.step(number)
            if last or number % self._score_every == 0:
                if scores := self._score(self.driver.x):
                    self._stopping.check_growth(scores, last)
                scores |= self._evaluate(self.driver.x)
        except DivergedError:
            self.sound = False
            self._record(scores, replies)
            raise
        except ClientsGoneError:
            if replies:  # Only the evaluation failed: the round itself stands.
                self.x = self.driver.x.copy()
                self._record(scores, replies)
            raise
        self.x = self.driver.x.copy()
        self._record(scores, replies)

    def _score(self, x: Array) -> Scores:
        with np.errstate(all="ignore"):
            scores = self._scorer(self.driver, x)
        return scores and self._relative(scores)

    def _evaluate(self, x: Array) -> Scores:
        return {k: v for evaluator in self.evaluators for k, v in evaluator(self, x).items()}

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
        self.history.append(row | self.driver.rule._columns())
        self._fill_columns()
        for observer in self.observers:
            observer(self)

    def _fill_columns(self) -> None:
        """A column that first appears in the last row is NaN in all others."""
        for column in [key for key in self.history[-1] if key not in self.history[0]]:
            for row in self.history:
                row.setdefault(column, math.nan)

    def _converged(self) -> bool:
        if self._until_exact:
            cycle = math.ceil(self.driver.federation.n / self.driver.sampler.size)
            reached = self._stopping.exact(self.history, cycle)
        else:
            reached = self._tol is not None and self._stopping.reached(self.history[-1], self._tol)
        return reached and not self._confirmation.doubt(self.x, self._tol or 0.0)

    def _doubt(self) -> str:
        """A warning if the last residual looks like an answer's, and is not."""
        residual = self.history[-1]["residual"]
        looks_right = residual <= (self._tol or _LOOKS_EXACT)
        return self._confirmation.doubt(self.x, self._tol or _ROUGHLY) if looks_right else ""
