"""Several strategies on one data set, on one engine: tuned if asked, and over several seeds."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fedroot._algorithms import ALGORITHMS
from fedroot._errors import DivergedError, InputError, OperatorError
from fedroot.experiments import _tuning
from fedroot.experiments._report.runs import compared_runs, run_path
from fedroot.experiments._report.summary import tuning_outcome
from fedroot.server._engines import open_engine
from fedroot.server._jobs.job import Job
from fedroot.server._jobs.options import RunOptions
from fedroot.server._jobs.workload import Workload
from fedroot.server._run.loop import Row
from fedroot.server._storage.folder import REPORT_FILES, RunFolder


@dataclass(frozen=True)
class Console:
    """Where messages go, a display for a label and a number of rounds, and whether to stop."""

    say: Callable[[str], None]
    progress: Callable[[str, int], AbstractContextManager[Callable[[Row], None]]]
    interrupted: Callable[[], bool]


def tuned(job: Job, trials: int, console: Console) -> tuple[Job, dict[str, Any]] | None:
    """The job with the best parameters found, and its fields for run.json. None after Ctrl-C."""
    options, reason = _tuning.settled(job.task, job.options)
    name = ALGORITHMS[options.strategy]
    if not _tuning.free_axes(options):
        fixed = options.strategy in _tuning.SPACES
        console.say(f"{name} has nothing {'left ' * fixed}to tune.")
        return job, {}
    job = replace(job, options=options, interrupted=console.interrupted)
    with console.progress(f"tuning {options.strategy}", trials * options.rounds) as show:
        tuning = _tuning.tune(job, trials, show)
    if tuning is None:
        return None
    console.say(f"Tuning {name} {tuning_outcome(tuning)}")
    options = replace(options, parameters=options.parameters | tuning["chosen"])
    return replace(job, options=options), {"tuning": tuning | {"reason": reason}}


def sort_out(
    workload: Workload, wanted: Sequence[RunOptions], optional: bool
) -> tuple[list[Job], dict[str, str]]:
    """The jobs that can run, and why each other strategy was left out.

    Only an `optional` one is left out, and not if the user set a parameter of it. FedNewton is
    also left out where `auto` would not take it.
    """
    jobs, left_out = [], {}
    for options in wanted:
        try:
            job = Job(workload, options)
        except InputError as error:
            if not optional or options.parameters:
                raise
            left_out[options.strategy] = str(error)
            continue
        if optional and options.strategy == "newton":
            choice, reason = _tuning.settled(workload, replace(options, strategy="auto"))
            if choice.strategy != "newton":
                why = reason.partition(": ")[2]
                left_out["newton"] = f"{why[0].upper()}{why[1:]} Name it in --strategies to run it."
                continue
        jobs.append(job)
    if not jobs:  # Then the cause is in the options, and AcFedDR, which takes any problem, met it.
        raise InputError(left_out.get("acfeddr") or next(iter(left_out.values())))
    return jobs, left_out


def check_free(folder: Path, strategies: Sequence[str], seeds: range, overwrite: bool) -> None:
    """Refuse to write over anything unasked, or to mix this comparison with an earlier one."""
    if compared_runs(folder) and not overwrite:
        raise InputError(
            f"{folder} already holds a comparison. "
            "Choose another --out, or pass --overwrite to replace it."
        )
    RunFolder(folder).check_free(overwrite, _own_files(folder))
    for name in strategies:
        for seed in seeds:
            RunFolder(run_path(folder, name, seed, seeds[0])).check_free(overwrite)


def _own_files(folder: Path) -> Sequence[str] | None:
    """What a comparison replaces in its folder: a single run, if there is one, or the report."""
    if not (folder / "run.json").exists():
        return REPORT_FILES
    RunFolder(folder).read_record()  # Refuses some other program's run.json.
    return None


@dataclass
class Comparison:
    """`trials` is each strategy's budget for tuning, or 0. `fields` are added to each run.json.

    `outcomes` gains each run's folder and status as the run begins and ends.
    """

    folder: Path
    jobs: Sequence[Job]
    seeds: range
    console: Console
    trials: int = 0
    overwrite: bool = False
    left_out: dict[str, str] = field(default_factory=dict)
    fields: dict[str, Any] = field(default_factory=dict)
    outcomes: dict[Path, str] = field(default_factory=dict, init=False)

    def run(self) -> None:
        """Run all, until Ctrl-C. One that diverges or fails does not stop the others."""
        first = self.jobs[0]
        names = [job.options.strategy for job in self.jobs]
        plan = {"strategies": names, "seeds": list(self.seeds), "left_out": self.left_out}
        engine, address = first.options.engine, first.options.ray_address
        with (
            open_engine(engine, first.task.operators, address) as grid,
            RunFolder(self.folder).locked(),
        ):
            check_free(self.folder, names, self.seeds, self.overwrite)
            for name, job in zip(names, self.jobs, strict=True):
                for seeded, fields in self._runs(replace(job, grid=grid)):
                    if not self.outcomes:
                        self._clear()
                    self._run_one(name, seeded, self.fields | fields | {"comparison": plan})

    def _runs(self, job: Job) -> Iterator[tuple[Job, dict[str, Any]]]:
        fields: dict[str, Any] = {}
        if self.trials and not self.console.interrupted():
            # If even the defaults fail, the run itself fails next and records why.
            with suppress(OperatorError, DivergedError):
                job, fields = tuned(job, self.trials, self.console) or (job, {})
        for seed in self.seeds:
            if not self.console.interrupted():
                yield replace(job, options=replace(job.options, seed=seed)), fields

    def _run_one(self, name: str, job: Job, fields: dict[str, Any]) -> None:
        seed = job.options.seed
        path = run_path(self.folder, name, seed, self.seeds[0])
        label = f"{name}, seed {seed}" if len(self.seeds) > 1 else name
        self.outcomes[path] = "interrupted"
        with self.console.progress(label, job.options.rounds) as show:
            job.observers = [lambda run: show(run.history[-1])]
            job.interrupted = self.console.interrupted
            try:
                self.outcomes[path] = job.start(path, overwrite=self.overwrite, **fields).status
            except (OperatorError, DivergedError):
                self.outcomes[path] = "failed"

    def _clear(self) -> None:
        """Delete an earlier comparison's files, and the folders that this leaves empty.

        It waits for the first new run, so that a failed start or search loses nothing.
        """
        earlier = [path for paths in compared_runs(self.folder).values() for path in paths]
        with ExitStack() as stack:
            for path in earlier:
                stack.enter_context(RunFolder(path).locked())
            for path in reversed(earlier):
                RunFolder(path).clear()
                with suppress(OSError):
                    path.rmdir()
        RunFolder(self.folder).clear(_own_files(self.folder))
