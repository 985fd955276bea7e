"""`fedroot reproduce`."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedroot._cli.console import say
from fedroot._errors import InputError

if TYPE_CHECKING:
    from fedroot.experiments import Curve

_FIGURES = ("1", "2", "3", "4", "5", "6")
_SECONDS_BETWEEN_LINES = 5.0


def register(app: typer.Typer) -> None:
    app.command()(reproduce)


def reproduce(
    figure: Annotated[str, typer.Argument(metavar="FIGURE", help="1 to 6, or all.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the figures.")],
    quick: Annotated[
        bool, typer.Option("--quick", help="A reduced size: seconds a figure, and no download.")
    ] = False,
    tune: Annotated[
        bool, typer.Option("--tune", help="Search again instead of using the stored parameters.")
    ] = False,
    instances: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Average this many runs in every panel.")
    ] = None,
) -> None:
    """Redraw a figure of Tran-Dinh and Luo, arXiv 2301.03113.

    FIGURE is 1 to 6, or all. Writes figure-N.png, .csv and .json. A full size takes minutes, and
    figures 5 and 6 download their data. If a run is stopped, the same command resumes it.
    """
    if figure not in (*_FIGURES, "all"):
        raise InputError(f"There is no figure {figure!r}. Choose 1 to 6, or all.")
    from fedroot import experiments

    for number in _FIGURES if figure == "all" else [figure]:
        plan = experiments.figure(int(number), "quick" if quick else "full", instances)
        for note in plan.notes:
            say(f"Figure {number}: {note}")
        try:
            with _progress(f"Figure {number}") as show:
                curves = experiments.reproduce(plan, out, tune=tune, progress=show)
        except KeyboardInterrupt:
            say("Interrupted. The finished runs are kept: repeat the command to go on.")
            raise typer.Exit(130) from None
        _print_table(f"Figure {number}. {plan.title}", curves)
        say(f"Wrote {out / f'figure-{number}'}.png, .csv and .json.")


@contextmanager
def _progress(label: str) -> Iterator[Callable[[str, int, int], None]]:
    """A bar on a terminal, else a line now and then."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console, due = Console(stderr=True), 0.0
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn())
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(label)

        def show(doing: str, done: int, total: int) -> None:
            nonlocal due
            bar.update(task, description=f"{label}, {doing}", completed=done, total=total)
            if not console.is_terminal and time.monotonic() >= due:
                say(f"{label}, {doing}: {done}/{total} runs")
                due = time.monotonic() + _SECONDS_BETWEEN_LINES

        yield show


def _print_table(title: str, curves: list["Curve"]) -> None:
    from rich.console import Console
    from rich.table import Table

    print(title)
    table = Table("panel", "method", "runs", "final residual", box=None)
    for curve in curves:
        end = f"{curve.diverged} diverged" if curve.diverged else f"{curve.mean[-1]:.1e}"
        table.add_row(curve.panel, curve.method, str(len(curve.residuals)), end)
    Console().print(table)
