"""`fedroot run`, and how every command that runs something ends."""

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import click
import typer

from fedroot import _checks
from fedroot._algorithms import STRATEGY_NAMES
from fedroot._cli import flags
from fedroot._cli.console import EXIT_STATUS, gentle_interrupt, say
from fedroot._errors import InputError
from fedroot.experiments import TRIALS

if TYPE_CHECKING:
    from fedroot.server import RunOptions, Workload


@dataclass
class TuneFlags:
    tune: Annotated[
        bool, typer.Option("--tune", help="Search for the parameters that --set does not fix.")
    ] = False
    trials: Annotated[
        int | None,
        typer.Option(metavar="N", help=f"Trial runs per strategy for --tune (default {TRIALS})."),
    ] = None

    def budget(self) -> int:
        """The trials for each strategy: 0 without --tune."""
        if self.trials is None:
            return TRIALS if self.tune else 0
        if not self.tune:
            raise InputError("--trials is the budget of --tune. Add --tune, or drop --trials.")
        return _checks.whole("--trials", self.trials, least=2)


def register(app: typer.Typer) -> None:
    app.command()(flags.with_groups(run))


def run(
    source: flags.Source,
    out: flags.Out,
    table: flags.TableFlags,
    split: flags.SplitFlags,
    model: flags.ModelFlags,
    schedule: flags.RoundFlags,
    machine: flags.EngineFlags,
    tuning: TuneFlags,
    strategy: Annotated[str, typer.Option(help=f"One of {', '.join(STRATEGY_NAMES)}.")] = "auto",
    overwrite: flags.Overwrite = False,
) -> None:
    """Fit one model on simulated clients.

    DATA is a file, a folder with one file per client, or a name: breast-cancer, digits,
    diabetes, a9a, w7a, w8a or leukemia.
    """
    from fedroot.experiments import tuned
    from fedroot.server import Console, Job, RunFolder, start_engine

    [options] = flags.run_options(source, [strategy], table, split, model, schedule, machine)
    trials = tuning.budget()
    RunFolder(out).check_free(overwrite)
    job = Job(load(options), options)
    fields: dict[str, Any] = {}
    with (
        gentle_interrupt() as interrupted,
        start_engine(job.task.operators, options) as job.engine,
    ):
        console = Console(interrupted)
        if trials:
            job, fields = tuned(job, trials, console)
        with console.following(job, strategy) as job:
            result = job.start(out, overwrite=overwrite, command=command_line(), **fields)
    conclude(out, result.status)


def command_line() -> list[str]:
    """The command that is running, as typed."""
    return ["fedroot", *click.get_current_context().obj]


def load(options: "RunOptions") -> "Workload":
    """Read the data, and say what was done with it."""
    from fedroot.server import Workload

    workload = Workload(options)
    for note in workload.data.notes:
        say(note)
    for warning in workload.data.warnings:
        say(f"Warning: {warning}")
    return workload


def conclude(folder: Path, status: str) -> None:
    """Present the run in `folder`, and exit with its status."""
    present(folder)
    raise typer.Exit(EXIT_STATUS.get(status, 0))


def present(folder: Path) -> None:
    """Print the outcome of a run or a comparison, and write the report that shows it."""
    from fedroot.experiments import (
        held_out_table,
        model_table,
        read_study,
        remarks,
        report_folder,
        results_table,
        scoring_cost,
        trouble,
        write_report,
    )

    study = read_study(folder)
    try:
        for series in study.series:
            if series.reason:
                say(series.reason)
        tables = [
            model_table(study),
            results_table(study),
            "" if study.plan else held_out_table(study),
        ]
        print("\n\n".join(filter(None, tables)), flush=True)
    finally:  # Also if nobody reads standard output any more.
        page = write_report(report_folder(folder))
    for remark in remarks(study):
        say(remark)
    if cost := scoring_cost(study):
        say(cost)
    for series in study.series:
        for stored in series.runs:
            if remark := trouble(study, series, stored):
                say(remark)
            if stored.status in ("interrupted", "incomplete"):
                say(f"To go on: fedroot resume {shlex.quote(str(stored.path))}")
    say(f"Report: {page}")
