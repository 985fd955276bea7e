"""Keeps a run's folder up to date while it runs, whatever ends it."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from fedroot._errors import InputError
from fedroot._types import Array, Payload
from fedroot.server._run import Result, Run
from fedroot.server._storage import checkpoints
from fedroot.server._storage.folder import RunFolder

# Checkpoints take at most about 1/20 of the time.
_WORK_PER_CHECKPOINT = 20


class Recorder:
    """Runs a `Run` into a folder.

    `record` is run.json, which gains the outcome. `extra()` adds to each checkpoint, as a
    simulation's clients do. `interval` is the least number of seconds between checkpoints; with
    0 there is one after every round, as real clients need, since they keep one round in reserve.
    """

    def __init__(
        self,
        folder: RunFolder,
        record: dict[str, Any],
        solution: Callable[[Array], Array],
        *,
        extra: Callable[[], Payload] = dict,
        interval: float = 2.0,
    ) -> None:
        self.folder, self.record = folder, record
        self._solution, self._extra, self._interval = solution, extra, interval
        self._due, self._columns = time.monotonic() + interval, 0

    def drive(
        self,
        run: Run,
        x0: Array,
        rounds: int,
        interrupted: Callable[[], bool] = lambda: False,
    ) -> Result:
        """Begin at x0, unless the run was restored, and go on to round `rounds`."""
        self.update(status="running", message="")
        run.observers.insert(0, self._observe)
        try:
            if run.history:
                self._write_history(run)
            else:
                run.begin(x0)
            result = run.advance(rounds, interrupted)
            if result.status == "stopped":  # Its last round may have been scored only now.
                self._write_history(run)
            if run.sound:
                self.checkpoint(run)
            else:
                self.folder.clear(
                    only=["solution.npy", "weights.csv", "coefficients.csv", "covariance.npy"]
                )
                self.record.pop("held_out", None)
        except BaseException as error:
            # Ray turns SIGTERM into SystemExit.
            stopped = isinstance(error, (KeyboardInterrupt, SystemExit))
            status, message = ("interrupted", "") if stopped else ("failed", str(error))
            with suppress(InputError):  # The disk may be what failed.
                self.update(status=status, message=message)
                if stopped and run.history:  # The state is mid-round, but x is of a whole one.
                    self.folder.write_solution(self._solution(run.x))
            raise
        self.update(status=result.status, message=result.message, **self._outcome(run))
        return result

    def update(self, **fields: Any) -> None:
        self.record.update(fields)
        self.folder.write_record(self.record)

    def _outcome(self, run: Run) -> dict[str, Any]:
        driver = run.driver
        return {
            "strategy": driver.strategy.name,
            "label": driver.strategy._label,
            "reason": driver.reason,
            "parameters": driver.rule.parameters(),
            "residual_kind": driver.residual_kind,
            "last": run.history[-1],
        }

    def _write_history(self, run: Run) -> None:
        self.folder.write_history(run.history)
        self._columns = len(run.history[-1])

    def _observe(self, run: Run) -> None:
        if run.round == 0 or len(run.history[-1]) != self._columns:
            self._write_history(run)
            self.update(**self._outcome(run))
        else:
            self.folder.append_history(run.history[-1])
        if run.sound and time.monotonic() >= self._due:
            self.checkpoint(run)

    def checkpoint(self, run: Run) -> None:
        """Save all that a resumed run needs, and the answer so far."""
        started = time.monotonic()
        checkpoints.save(self.folder.path, run.round, {"run": run.snapshot(), **self._extra()})
        self.folder.write_solution(self._solution(run.x))
        if self._interval:
            now = time.monotonic()
            self._due = now + max(self._interval, _WORK_PER_CHECKPOINT * (now - started))
