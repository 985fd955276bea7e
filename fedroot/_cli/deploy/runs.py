"""The `fedroot deploy` commands that list a server's runs and cancel one."""

import shlex
import time
from typing import Annotated

import typer

from fedroot._cli.console import printable
from fedroot._cli.deploy.setup import Server
from fedroot._errors import InputError
from fedroot.server import deployment

_CANCEL_SECONDS = 60.0


def runs(server: Server) -> None:
    """List the runs that were submitted to a server, oldest first.

    A run is waiting until every site has connected and agreed, and running from then on.
    """
    rows = [("run", "submitted", "strategy", "status", "round", "folder")]
    for entry in deployment.Entry.all(deployment.ServerFolder.open(server).path):
        run = entry.read()
        when = time.strftime("%Y-%m-%d %H:%M", time.localtime(run["submitted"]))
        reached = "-" if run["round"] is None else str(run["round"])
        rows.append((entry.name, when, run["strategy"], entry.status, reached, run["out"]))
    if len(rows) == 1:
        typer.echo("No run has been submitted yet.")
        return
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        typer.echo(printable("  ".join(map(str.ljust, row, widths)).rstrip()))


def cancel(
    server: Server,
    run: Annotated[str, typer.Argument(help="The run's folder, or the start of its id.")],
) -> None:
    """Stop a run, as Ctrl-C would. `fedroot resume` can take it up again."""
    entry = deployment.Entry.find(deployment.ServerFolder.open(server).path, run)
    name = entry.name
    if not entry.is_live():
        raise InputError(f"The run {name} has already ended. Its status is {entry.status}.")
    entry.cancel()
    deadline = time.monotonic() + _CANCEL_SECONDS
    while entry.is_live():
        if time.monotonic() > deadline:
            raise InputError(f"The run {name} was asked to stop, but is still live.")
        time.sleep(0.1)
    found = entry.read()
    if entry.status != "cancelled":
        typer.echo(f"The run {name} ended by itself. Its status is {entry.status}.")
    elif found["round"] is None:
        typer.echo(f"Cancelled {name} before its first round.")
    else:
        typer.echo(f"Cancelled {name} after round {found['round']}.")
        typer.echo(f"To go on: fedroot resume {shlex.quote(found['out'])}")
