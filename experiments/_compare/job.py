"""Several strategies on one task and one engine: tuned if asked, and over several seeds."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fedroot import _checks
from fedroot._errors import DivergedError, InputError, OperatorError
from fedroot.experiments._compare.folder import check_free, clear
from fedroot.experiments._report import Series, StoredRun, Study, compared_runs, read_run, run_path
from fedroot.experiments._tuning import SEED_OFFSET, tuned, with_tuning
from fedroot.server import Console, Job, Result, RunFolder, observer, start_engine


def repeated_seeds(name: str, first: int, repeats: Any) -> range:
    """The seeds of so many repeats. `name` is the option, for the error."""
    if _checks.whole(name, repeats, least=1) > SEED_OFFSET:
        raise InputError(f"{name} must be at most {SEED_OFFSET}, not {repeats}.")
    return range(first, first + repeats)


@dataclass
class ComparisonJob:
    """Runs each of `jobs` on each seed, into `folder` if there is one.

    `trials` is each strategy's budget for tuning, or 0, and `searched` names the parameters to tune
    where the user did. `fields` are added to each run.json. `results` and `runs` gain each run as
    it ends.
    """

    folder: Path | None
    jobs: Mapping[str, Job]
    seeds: range
    console: Console
    trials: int = 0
    searched: Mapping[str, Sequence[str]] = field(default_factory=dict)
    callback: Callable[..., object] | None = None
    overwrite: bool = False
    resume: bool = False
    left_out: dict[str, str] = field(default_factory=dict)
    fields: dict[str, Any] = field(default_factory=dict)
    results: dict[str, list[Result]] = field(default_factory=dict, init=False)
    runs: dict[str, list[StoredRun]] = field(default_factory=dict, init=False)
    errors: list[Exception] = field(default_factory=list, init=False)
    interrupted: bool = field(default=False, init=False)

    @property
    def plan(self) -> dict[str, Any]:
        return {
            "strategies": list(self.jobs),
            "seeds": list(self.seeds),
            "left_out": self.left_out,
            "trials": self.trials,
        }

    @property
    def study(self) -> Study:
        """The runs so far, for the table and the report."""
        return Study([Series(name, runs) for name, runs in self.runs.items()], self.plan)

    def check(self) -> None:
        """Refuse now what would stop a later run: a file in the way, or another comparison."""
        if self.folder is None:
            return
        if not (self.resume and compared_runs(self.folder)):
            check_free(self.folder, self.jobs, self.seeds, self.overwrite)
            return
        for name, job in self.jobs.items():
            job = (self._tuned_before(name, job) or (job, {}))[0]
            for seed in self.seeds:
                if path := self._begun(name, seed):
                    self.check_resumable(_on_seed(job, seed), path)
                else:
                    RunFolder(run_path(self.folder, name, seed, self.seeds[0])).check_free(False)

    def run(self) -> None:
        """Run all, until Ctrl-C. One that diverges or fails does not stop the others."""
        self.check()
        try:
            with ExitStack() as stack:
                jobs = stack.enter_context(self.opened())
                if self.folder is not None:
                    stack.enter_context(RunFolder(self.folder).locked())
                    self.check()
                for name, job in jobs.items():
                    self._run_strategy(name, job)
        except KeyboardInterrupt:
            self.interrupted = True

    @contextmanager
    def opened(self) -> Iterator[Mapping[str, Job]]:
        """Yields the jobs, on one engine that they share."""
        first = next(iter(self.jobs.values()))
        with start_engine(first.task.operators, first.options) as engine:
            yield {name: replace(job, engine=engine) for name, job in self.jobs.items()}

    def check_resumable(self, job: Job, path: Path) -> None:
        job.check_resumable(RunFolder(path))

    def carry_out(self, job: Job, label: str, path: Path | None, fields: dict[str, Any]) -> Result:
        """One run, which goes on from its folder if it has begun."""
        with self.console.following(job, label) as job:
            if path is None:
                return job.run()
            if not (self.resume and (path / "run.json").exists()):
                return job.start(path, overwrite=self.overwrite, **fields)
            # The callback would have ended it there in a comparison that was never interrupted.
            keep = self.callback is not None
            return job.resume(path, stay_stopped=keep, comparison=fields["comparison"])

    def _run_strategy(self, name: str, job: Job) -> None:
        job, fields = self._tuned(name, job)
        for seed in self.seeds:
            self._check_interrupt()
            # An earlier comparison stays until now, so that a failed start or search loses nothing.
            if self.folder is not None and self.overwrite and not self.runs:
                clear(self.folder)
            result = self._run_one(name, _on_seed(job, seed), self.fields | fields)
            if result.status == "interrupted":
                raise KeyboardInterrupt

    def _check_interrupt(self) -> None:
        if self.console.interrupted():
            raise KeyboardInterrupt

    def _tuned(self, name: str, job: Job) -> tuple[Job, dict[str, Any]]:
        self._check_interrupt()
        if earlier := self._tuned_before(name, job):
            return earlier
        if self.trials:
            # If even the defaults fail, the run itself fails next and records why.
            with suppress(OperatorError, DivergedError):
                return tuned(job, self.trials, self.console, self.searched.get(name), name)
        return job, {}

    def _tuned_before(self, name: str, job: Job) -> tuple[Job, dict[str, Any]] | None:
        """The job with what an earlier start's search chose, if that start got to a run."""
        if not (path := self._begun(name, self.seeds[0])):
            return None
        record = RunFolder(path).read_record()
        tuning = record.get("tuning")
        trials = record.get("comparison", {}).get("trials", tuning["trials"] if tuning else None)
        if trials not in (None, self.trials):
            was = f"tuned with {trials} trials" if trials else "not tuned"
            raise InputError(
                f"The comparison in {self.folder} was {was}. Resume it as it was, or start a new "
                "one in another folder."
            )
        return with_tuning(job, tuning) if tuning else (job, {})

    def _begun(self, name: str, seed: int) -> Path | None:
        """The folder of a run that is to be resumed."""
        if self.folder is None or not self.resume:
            return None
        path = run_path(self.folder, name, seed, self.seeds[0])
        return path if (path / "run.json").exists() else None

    def _run_one(self, name: str, job: Job, fields: dict[str, Any]) -> Result:
        seed, fields = job.options.seed, fields | {"comparison": self.plan}
        path = self.folder and run_path(self.folder, name, seed, self.seeds[0])
        label = f"{name}, seed {seed}" if len(self.seeds) > 1 else name
        if self.callback is not None:
            job = replace(job, observers=[observer(self.callback, strategy=name, seed=seed)])
        try:
            result = self.carry_out(job, label, path, fields)
        except (OperatorError, DivergedError) as error:
            self.errors.append(error)
            result = _failure(job, str(error))
        if path is None:
            self.runs.setdefault(name, []).append(_in_memory(job, result, fields))
        elif (path / "run.json").exists():
            self.runs.setdefault(name, []).append(read_run(path))
        self.results.setdefault(name, []).append(result)
        return result


def _on_seed(job: Job, seed: int) -> Job:
    return replace(job, options=replace(job.options, seed=seed))


def _failure(job: Job, message: str) -> Result:
    x = job.task.x0 * math.nan
    return Result(x, "failed", message, [], [], job.options.strategy, {}, "", "residual", {})


def _in_memory(job: Job, result: Result, fields: dict[str, Any]) -> StoredRun:
    """A run without a folder, as the report would have read it from one."""
    outcome = ("status", "message", "strategy", "reason", "parameters", "residual_kind")
    record = job.describe() | fields | {key: getattr(result, key) for key in outcome}
    if result.strategy == job.strategy.name:
        record["label"] = job.label
    return StoredRun(Path(), record, result.history)
