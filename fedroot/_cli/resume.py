"""`fedroot resume`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from fedroot._cli.console import gentle_interrupt, progress, say
from fedroot._cli.run import command_line, conclude
from fedroot._errors import InputError


def register(app: typer.Typer) -> None:
    app.command()(resume)


def resume(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The run's folder.")],
    rounds: Annotated[
        int | None, typer.Option(help="Go on to this many rounds in all, to extend a run.")
    ] = None,
    tol: Annotated[float | None, typer.Option(help="Stop at this residual instead.")] = None,
    timeout: Annotated[float | None, typer.Option(help="Wait so many seconds instead.")] = None,
    without: Annotated[
        list[str] | None,
        typer.Option(metavar="SITE", help="Go on without a deployed site that is gone for good."),
    ] = None,
) -> None:
    """Go on with the run in DIR from its last checkpoint, or extend a finished one."""
    from fedroot.server import Job, RunFolder, Workload, stored_options

    run_folder = RunFolder(folder)
    if not (folder / "run.json").exists() and (runs := sorted(folder.glob("*/run.json"))):
        raise InputError(
            f"{folder} holds several runs. Resume one, such as {runs[0].parent}, "
            "or repeat the command that began them with --resume."
        )
    record = run_folder.read_record()
    _check_record(folder, record, rounds)
    reached = record["options"]["tol"] if record["status"] == "converged" else None
    if rounds is not None and tol is None and not without and reached is not None:
        say(f"The run has reached its --tol of {reached:g}. Lower it to go on.")
    given = {"rounds": rounds, "tol": tol, "timeout": timeout}
    changes: dict = {name: value for name, value in given.items() if value is not None}
    if rounds is not None or tol is not None:
        changes["until_exact"] = False
    if record["options"]["engine"] == "deployment":
        from fedroot._cli.deploy import resume_deployed

        resume_deployed(folder, without=without or [], **changes)
        return
    if without:
        raise InputError("--without is for deployed runs. A simulation has all its clients.")
    options = replace(stored_options(record), **changes)
    later = [*record.get("later_commands", []), command_line()]
    fields: dict[str, Any] = {"later_commands": later} if changes else {}
    job = Job(Workload(options), options)
    with gentle_interrupt() as job.interrupted, progress(options.strategy, options.rounds) as show:
        job.observers = [lambda run: show(run.history[-1])]
        result = job.resume(folder, **fields)
    conclude(folder, result.status)


def _check_record(folder: Path, record: dict[str, Any], rounds: int | None) -> None:
    """Refuse a run.json that lacks what resuming reads, and a run that cannot go to `rounds`."""
    from fedroot.server import already_at, stored_options

    damaged = f"{folder / 'run.json'} is damaged. Restore it, or start a new run."
    try:
        if "unknowns" in record and "deployment" not in record:
            raise InputError(
                f"A Python program began the run in {folder}, with operators of its own. "
                "Start that program again, with resume=True."
            )
        deployed = stored_options(record).engine == "deployment"
        done = int(record["last"]["round"]) if "last" in record else 0
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(damaged) from error
    needed = {"status", "message", "fingerprint", *(("deployment", "clients") if deployed else ())}
    if needed - record.keys():
        raise InputError(damaged)
    if record["status"] == "diverged":
        raise InputError(f"This run cannot go on. {record['message']} Then start a new run.")
    # Without its checkpoints a run starts again, and a shorter one would take its place.
    if rounds is not None and rounds < done:
        raise already_at(done)
