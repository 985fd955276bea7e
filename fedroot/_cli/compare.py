"""`fedroot compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedroot._algorithms import STRATEGY_NAMES
from fedroot._cli import flags
from fedroot._cli.console import EXIT_STATUS, gentle_interrupt, say
from fedroot._cli.run import TuneFlags, command_line, load, present
from fedroot._errors import InputError

if TYPE_CHECKING:
    from fedroot.experiments import ComparisonJob

_DEFAULT_STRATEGIES = ("fedog", "acfeddr", "fedavg", "newton")
# Of several outcomes, the first here gives the exit status.
_STATUSES = {status: EXIT_STATUS[status] for status in ("interrupted", "diverged", "incomplete")}
_STATUSES["failed"] = 2

_Strategies = Annotated[
    str | None,
    typer.Option(
        metavar="A,B,...",
        help=f"Any of {', '.join(STRATEGY_NAMES)}. By default fedog, acfeddr and fedavg, "
        "and newton where it applies.",
    ),
]
Repeats = Annotated[
    int, typer.Option(metavar="N", help="Run N seeds, and report the median and the range.")
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace a comparison that --out holds.")
]
Resume = Annotated[
    bool, typer.Option("--resume", help="Go on with the comparison that --out holds, if any.")
]


def register(app: typer.Typer) -> None:
    app.command()(flags.with_groups(compare))


def compare(
    source: flags.Source,
    out: flags.Out,
    table: flags.TableFlags,
    split: flags.SplitFlags,
    model: flags.ModelFlags,
    schedule: flags.RoundFlags,
    machine: flags.EngineFlags,
    tuning: TuneFlags,
    strategies: _Strategies = None,
    repeats: Repeats = 1,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Run several strategies on the same clients and cohorts, and write a report.

    DATA is a file, a folder with one file per client, or a name: breast-cancer, digits,
    diabetes, a9a, w7a, w8a or leukemia.
    """
    from fedroot.experiments import ComparisonJob, check_free, repeated_seeds, runnable_jobs
    from fedroot.server import Console

    names, trials = strategy_names(strategies), tuning.budget()
    wanted = flags.run_options(source, names, table, split, model, schedule, machine)
    seeds = repeated_seeds("--repeats", schedule.seed, repeats)
    if resume and overwrite:
        raise InputError("--resume keeps earlier runs and --overwrite deletes them. Drop one.")
    if not resume:
        check_free(out, names if strategies else (), seeds, overwrite)
    jobs, left_out = runnable_jobs(load(wanted[0]), wanted, optional=strategies is None)
    with gentle_interrupt() as interrupted:
        comparison = ComparisonJob(
            out,
            jobs,
            seeds,
            Console(interrupted),
            trials,
            overwrite=overwrite,
            resume=resume,
            left_out=left_out,
            fields={"command": command_line()},
        )
        comparison.check()
        for name, why in left_out.items():
            say(f"Left out {name}. {why}")
        comparison.run()
    conclude(out, comparison)


def strategy_names(text: str | None) -> list[str]:
    if text is None:
        return list(_DEFAULT_STRATEGIES)
    words = text.replace(",", " ").split()
    if not (names := list(dict.fromkeys(word if ":" in word else word.lower() for word in words))):
        raise InputError(f"--strategies is empty. Give some of {','.join(STRATEGY_NAMES)}.")
    return names


def conclude(folder: Path, comparison: "ComparisonJob") -> None:
    """Present the runs that began, and exit with the status of the worst."""
    begun = [run for runs in comparison.runs.values() for run in runs]
    if begun:
        present(folder)
    statuses = {run.status for run in begun}
    planned = len(comparison.jobs) * len(comparison.seeds)
    if comparison.interrupted and len(begun) < planned:
        say(f"Interrupted with {planned - len(begun)} of {planned} runs not begun.")
        say("To go on with all of them, repeat the command with --resume.")
        statuses.add("interrupted")
    raise typer.Exit(next((code for status, code in _STATUSES.items() if status in statuses), 0))
