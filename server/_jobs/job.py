"""A simulated run, new or resumed, with or without a folder."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fedroot._errors import InputError
from fedroot._types import Payload
from fedroot._wire import Describe, read_total
from fedroot.server._engines import Clients, Engine, check_engine
from fedroot.server._jobs.assembly import check_fit, new_run, start_engine
from fedroot.server._jobs.options import RunOptions
from fedroot.server._jobs.own_options import OwnOptions
from fedroot.server._jobs.task import Task, cannot_resume
from fedroot.server._run import Evaluator, Observer, Result, Run
from fedroot.server._storage import (
    Recorder,
    RunFolder,
    already_at,
    last_round,
    load_checkpoint,
    versions,
)
from fedroot.strategies import Traits, traits_from


@dataclass
class Job:
    """A task with options, from the command line or from Python. Making one checks that it can run.

    `engine` is an open engine to share with other jobs.
    """

    task: Task
    options: RunOptions | OwnOptions
    engine: Engine | None = None
    evaluators: Sequence[Evaluator] = ()
    observers: Sequence[Observer] = ()
    interrupted: Callable[[], bool] = lambda: False

    def __post_init__(self) -> None:
        check_engine(self.options.engine, self.options.ray_address, self.options.client_resources)
        self.strategy = self.options.make_strategy(self.task.resolvent)
        if not isinstance(self.task.operators, Clients):  # Those are checked as the run begins.
            check_fit(self.strategy, self.task.traits, self.task.x0, self.options.secure)

    @property
    def label(self) -> str:
        return self.strategy._label

    def traits(self) -> Traits:
        """What the operators offer. Those that are made where they run are asked there."""
        if not isinstance(self.task.operators, Clients):
            return self.task.traits
        with ExitStack() as stack:
            exchanges = self._assemble(self._open(stack)).driver.exchanges
            counts = read_total(Describe(), *exchanges.ask_all(Describe()))
            return traits_from(counts, exchanges.size)

    def describe(self) -> dict[str, Any]:
        """run.json before the first round."""
        return {
            "status": "running",
            "message": "",
            "options": self.options.to_json(),
            "directory": os.getcwd(),
            "versions": versions(),
            **self.task.describe(),
        }

    def run(self) -> Result:
        """Run without a folder, and without the task's own metrics."""
        with ExitStack() as stack:
            run = self._assemble(self._open(stack))
            try:
                run.begin(self.task.x0)
                return run.advance(self.options.rounds, self.interrupted)
            except KeyboardInterrupt:
                return _so_far(run)

    def start(self, path: Path, *, overwrite: bool = False, **fields: Any) -> Result:
        """Run into a folder. `fields` are added to run.json."""
        folder = RunFolder(path)
        folder.check_free(overwrite)
        record = self.describe() | fields
        with ExitStack() as stack:
            engine = self._open(stack)
            if self.interrupted() and (path / "run.json").exists():
                raise KeyboardInterrupt  # Ctrl-C while the engine started: keep the earlier run.
            stack.enter_context(folder.locked())
            folder.check_free(overwrite)
            folder.clear()
            folder.write_record(record)
            return self._record(folder, record, engine, None)

    def resume(self, path: Path, *, stay_stopped: bool = False, **fields: Any) -> Result:
        """Go on from the folder's newest checkpoint. `fields` are added to run.json.

        With `stay_stopped`, a run that StopIteration ended is only read back.
        """
        folder = RunFolder(path)
        with ExitStack() as stack:
            stack.enter_context(folder.locked())
            record = self.check_resumable(folder) | fields
            checkpoint = load_checkpoint(path)
            # Without its checkpoints a run starts again, and a shorter one would take its place.
            done = last_round(checkpoint) if checkpoint else _recorded_round(record)
            if done > self.options.rounds:
                raise already_at(done)
            stopped = stay_stopped and record["status"] == "stopped" and bool(checkpoint)
            return self._record(folder, record, self._open(stack), checkpoint, stopped)

    def check_resumable(self, folder: RunFolder) -> dict[str, Any]:
        """The folder's run.json with this job's options, if it is of this task and strategy."""
        record = folder.read_record()
        try:
            options = self.options.resumed(folder.path, record["options"])
            self.task.check_same(folder.path, record)
            _recorded_round(record)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise folder.damaged() from error
        return record | {"options": options}

    def _open(self, stack: ExitStack) -> Engine:
        return self.engine or stack.enter_context(start_engine(self.task.operators, self.options))

    def _assemble(self, engine: Engine) -> Run:
        run = new_run(engine, self.strategy, self.options)
        run.evaluators += self.evaluators
        run.observers += self.observers
        return run

    def _record(
        self,
        folder: RunFolder,
        record: dict[str, Any],
        engine: Engine,
        checkpoint: Payload | None,
        stopped: bool = False,
    ) -> Result:
        task, run = self.task, self._assemble(engine)
        run.evaluators.append(lambda run, x: task.metrics(x, engine))
        if checkpoint:
            engine.restore(checkpoint["clients"])
            run.restore(checkpoint["run"])
            # A data set has a fingerprint. A user's operators are known only by their values.
            if isinstance(self.options, OwnOptions) and not run.scores_as_before():
                raise cannot_resume(folder.path, "had other operators, data or resolvent")
        if stopped:
            return run.result("stopped", record["message"], run.buffers())
        task.prepare(folder.path)

        def clients() -> Payload:
            return {"clients": engine.snapshot(run.driver.exchanges.acks)}

        recorder = Recorder(folder, record, task.solution, extra=clients)
        try:
            result = recorder.drive(run, task.x0, self.options.rounds, self.interrupted)
        except KeyboardInterrupt:
            return _so_far(run)
        if run.sound:
            recorder.update(**task.finish(folder.path, result, run.driver.federation))
            result = replace(result, status=record["status"], message=record["message"])
        return result


def _so_far(run: Run) -> Result:
    """The last whole round of a run that was interrupted in the middle of the next."""
    if not run.history:
        raise KeyboardInterrupt
    return run.result("interrupted")


def _recorded_round(record: dict[str, Any]) -> int:
    return int(record["last"]["round"]) if "last" in record else 0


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
