"""A simulated run on a data set, new or resumed, with or without a folder."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fedroot._errors import InputError
from fedroot._saved_model import held_out_scores, write_weights
from fedroot._types import Payload
from fedroot.server._engines import SimulatedGrid, check_engine, open_engine
from fedroot.server._jobs.options import RunOptions
from fedroot.server._jobs.workload import Workload
from fedroot.server._run.loop import Result, Run
from fedroot.server._solve import check_fit, simulate
from fedroot.server._storage import checkpoints
from fedroot.server._storage.folder import RunFolder, versions, write_json
from fedroot.server._storage.recorder import Recorder


@dataclass
class Job:
    """Making one checks that it can run. `grid` is an open engine to share with other jobs."""

    workload: Workload
    options: RunOptions
    grid: SimulatedGrid | None = None
    observers: Sequence[Callable[[Run], None]] = field(default_factory=list)
    interrupted: Callable[[], bool] = field(default=lambda: False)

    def __post_init__(self) -> None:
        check_engine(self.options.engine, self.options.ray_address)
        self._strategy = self.options.make_strategy(self.workload.model.resolvent)
        check_fit(self._strategy, self.workload.operators, self.workload.model.x0)

    def try_out(self) -> Result:
        """Run without a folder, scoring only the residual and the objective."""
        with ExitStack() as stack:
            run = self._run(self._open(stack), with_metrics=False)
            run.begin(self.workload.model.x0)
            return run.advance(self.options.rounds, self.interrupted)

    def start(self, path: Path, *, overwrite: bool = False, **fields: Any) -> Result:
        """Run into a folder. `fields` are added to run.json."""
        folder = RunFolder(path)
        folder.check_free(overwrite)
        record = {
            "status": "running",
            "message": "",
            "options": self.options.to_json(),
            "directory": os.getcwd(),
            "versions": versions(),
            **fields,
            **self.workload.describe(),
        }
        with ExitStack() as stack:
            grid = self._open(stack)
            if self.interrupted() and (path / "run.json").exists():
                raise KeyboardInterrupt  # Ctrl-C while the engine started: keep the earlier run.
            stack.enter_context(folder.locked())
            folder.clear()
            folder.write_record(record)
            return self._record(folder, record, grid, None)

    def resume(self, folder: RunFolder, record: dict[str, Any]) -> Result:
        """Go on from the folder's newest checkpoint."""
        if self.workload.data.fingerprint != record["fingerprint"]:
            raise InputError(
                f"{self.options.data.source} has changed since the run in {folder.path} began. "
                "Restore the data, or start a new run."
            )
        with ExitStack() as stack:
            stack.enter_context(folder.locked())
            checkpoint = checkpoints.load(folder.path)
            if checkpoint and (done := checkpoints.last_round(checkpoint)) > self.options.rounds:
                raise checkpoints.already_at(done)
            options = self.options.to_json() | {"data": record["options"]["data"]}
            return self._record(
                folder, record | {"options": options}, self._open(stack), checkpoint
            )

    def _open(self, stack: ExitStack) -> SimulatedGrid:
        options, operators = self.options, self.workload.operators
        return self.grid or stack.enter_context(
            open_engine(options.engine, operators, options.ray_address)
        )

    def _run(self, grid: SimulatedGrid, with_metrics: bool) -> Run:
        options, workload = self.options, self.workload
        run = simulate(
            grid,
            workload.operators,
            self._strategy,
            tol=options.tol,
            dropout=options.dropout,
            timeout=options.timeout,
            score_every=options.score_every,
            metrics=workload.metrics if with_metrics else None,
        )
        run.observers += self.observers
        return run

    def _record(
        self,
        folder: RunFolder,
        record: dict[str, Any],
        grid: SimulatedGrid,
        checkpoint: Payload | None,
    ) -> Result:
        data, model = self.workload.data, self.workload.model
        write_json(folder.path / "preparation.json", data.preparation.to_json())
        run = self._run(grid, with_metrics=True)
        if checkpoint:
            grid.restore(checkpoint["clients"])
            run.restore(checkpoint["run"])

        def clients() -> Payload:
            return {"clients": grid.snapshot(run.driver.exchanges.acks)}

        recorder = Recorder(folder, record, model.solution, extra=clients)
        result = recorder.drive(run, model.x0, self.options.rounds, self.interrupted)
        if run.sound:
            solution = model.solution(result.x)
            write_weights(folder.path, data.preparation, solution)
            recorder.update(held_out=held_out_scores(model, solution, data))
        return result


def stored_options(record: dict[str, Any]) -> RunOptions:
    """A run's options, with relative paths taken from the directory that it started in."""
    options = RunOptions.from_json(record["options"])

    def located(path: Any) -> Any:
        there = Path(record["directory"], path) if path else None
        return str(there) if there and there.exists() else path

    data = replace(
        options.data, source=located(options.data.source), test=located(options.data.test)
    )
    return replace(options, data=data)
