"""Show a deployed run to its end, and say how it ended."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import typer

from fedroot._cli.console import EXIT_STATUS, progress, say
from fedroot._errors import InputError
from fedroot.server import deployment


class Outcome(NamedTuple):
    """`began` tells whether the run has a folder from which it can be resumed."""

    status: str
    message: str
    began: bool


def follow(
    control: "deployment.Control",
    order: "deployment.Order",
    interrupted: Callable[[], bool],
    under_way: "deployment.Spool | None" = None,
    label: str | None = None,
) -> Outcome:
    """Submit the order, unless it is `under_way`, and show its rounds."""
    with progress(label or order.options.strategy, order.options.rounds) as show:

        def show_row(row: dict[str, Any]) -> None:
            show(row, f", {row['replies']} of {len(order.sites)} sites")

        submission = deployment.Submission(control, order, say, show_row, interrupted)
        return Outcome(*submission.follow(under_way), submission.began)


def settle(out: Path, outcome: Outcome) -> None:
    """Raise the run's error, if any, and make sure that the user and its folder know its end."""
    from fedroot.server import RunFolder

    status, message, began = outcome
    if status == "failed":
        raise InputError(message)
    if status == "crashed":
        raise RuntimeError(f"The ServerApp failed:\n{message}")
    if not began:
        say(f"{message or 'Interrupted.'} Nothing was written.")
        return
    folder = RunFolder(out)
    record = folder.read_record()
    if record["status"] == "running":  # The ServerApp died before it could say so.
        folder.write_record(record | {"status": status, "message": message})
    elif (record["status"], record["message"]) != (status, message):  # It never got to the folder.
        say(message or "Interrupted.")


def conclude(out: Path, outcome: Outcome) -> None:
    """Present a run, and exit with its status."""
    from fedroot._cli import run

    settle(out, outcome)
    if not outcome.began:
        raise typer.Exit(EXIT_STATUS[outcome.status])
    run.conclude(out, outcome.status)
