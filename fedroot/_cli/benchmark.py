"""`fedroot benchmark`."""

from pathlib import Path
from typing import Annotated

import typer

from fedroot._cli.console import say


def register(app: typer.Typer) -> None:
    app.command()(benchmark)


def benchmark(
    cases: Annotated[
        list[str] | None, typer.Argument(metavar="[CASE]...", help="What to measure.")
    ] = None,
    peers: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Also compare with pfl, installing it here if need be."),
    ] = None,
    mnist: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="MNIST's IDX images, for the network. Else digits."),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Small sizes, to try it out.")] = False,
) -> None:
    """Measure speed and scale beside the peers, as a Markdown table.

    CASE is overhead, small-clients, bare-loop, pooled, network, large-network, parallel,
    many-clients, large-data, long-run, sparse, reading, coordinate or deployed. The default is all
    of those, which takes about a quarter of an hour. million and large-folder take minutes each,
    and run only when named. Leave the machine otherwise idle.
    """
    from fedroot._checks import unknown
    from fedroot.experiments import CASES, LONG_CASES, Settings

    for case in cases or ():
        if case not in CASES:
            raise unknown("case", case, CASES)
    print("| work | measured | result | target | met |\n|---|---|---|---|---|", flush=True)
    for case in cases or [case for case in CASES if case not in LONG_CASES]:
        say(f"Measuring {case} …")
        for found in CASES[case](Settings(quick, peers, mnist)):
            result = f"{found.value:,.{2 if abs(found.value) < 10 else 0}f} {found.unit}"
            cells = found.work, found.measured, result, found.target, "yes" if found.met else "no"
            print(f"| {' | '.join(cells)} |", flush=True)
