"""The options of a deployed run, and the order that is made of them."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fedroot import _models
from fedroot._algorithms import ALGORITHMS
from fedroot._cli import flags
from fedroot._errors import InputError
from fedroot.server import deployment

if TYPE_CHECKING:
    from fedroot.server import RunOptions

Strategy = Annotated[
    str,
    typer.Option(help=f"One of {', '.join(ALGORITHMS)}, or an installed one as MODULE:CLASS."),
]
Package = Annotated[
    str | None,
    typer.Option(
        metavar="MODULE",
        help="Solve the problem of an installed module, which reads each site's data itself.",
        rich_help_panel="Model",
    ),
]
Dataset = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Which of the sites' data sets.", rich_help_panel="Data"),
]
Without = Annotated[list[str] | None, typer.Option(metavar="SITE", help="Leave a site out.")]
Patience = Annotated[
    float,
    typer.Option(
        help="Give up on a site, or the server, after so many seconds of silence.",
        rich_help_panel="Faults",
    ),
]
PATIENCE = 600.0


def _option(panel: str, text: str, **more: Any) -> Any:
    return typer.Option(help=text, rich_help_panel=panel, **more)


@dataclass
class RoundFlags(flags.RoundFlags):
    # A round takes seconds however many sites work in it, so by default all do.
    fraction: Annotated[float, _option("Rounds", "The share of sites in each round.")] = 1.0
    score_every: Annotated[
        int, _option("Rounds", "Ask all sites for the residual every so many rounds.")
    ] = 5
    timeout: Annotated[float, _option("Faults", "Wait so many seconds for a reply.")] = 120.0
    min_replies: Annotated[int, _option("Faults", "A round with fewer changes nothing.")] = 1
    secure: Annotated[
        bool,
        typer.Option(
            "--secure",
            help="Mask the replies, so that the server sees only sums over three or more sites.",
            rich_help_panel="Rounds",
        ),
    ] = False


@dataclass
class HoldOutFlags:
    test_fraction: Annotated[
        float | None, _option("Data", "Each site holds out this share of its rows for scoring.")
    ] = None


@dataclass
class SplitFlags(HoldOutFlags):
    site_column: Annotated[
        str | None, _option("Data", "The column that names each row's site.", metavar="COLUMN")
    ] = None
    clients: Annotated[
        int | None, _option("Data", "Split the rows among so many sites (default 3).")
    ] = None
    partition: Annotated[
        str | None, _option("Data", "How: iid (default), label, dirichlet:ALPHA or unequal:SIGMA.")
    ] = None


def checked_options(
    source: str, strategies: Sequence[str], package: str | None, *groups: Any
) -> list["RunOptions"]:
    """The options of one run per strategy, checked as far as they can be without the sites."""
    wanted = flags.run_options(source, strategies, *groups)
    if wanted[0].data.problem is not None:
        _models.declared(wanted[0].data.problem)
    if package is not None:
        _models.InstalledProblem(package)
        of_tables = [group for group in groups if not isinstance(group, RoundFlags)]
        given = [
            f"--{name.replace('_', '-')}"
            for group in of_tables
            for name, value in asdict(group).items()
            if value != getattr(type(group)(), name)
        ] + [f"--set model.{name}" for name in wanted[0].settings]
        if given:
            raise InputError(f"{given[0]} is for tables. With --package, {package} decides that.")
    return [replace(options, engine="deployment") for options in wanted]


def new_order(
    out: Path,
    options: "RunOptions",
    folder: "deployment.ServerFolder",
    without: Sequence[str],
    patience: float,
    overwrite: bool,
) -> "deployment.Order":
    from fedroot._cli.run import command_line

    keys, left_out = folder.sites(), sorted(set(without))
    deployment.check_known(left_out, keys)
    sites = sorted(keys.keys() - set(left_out))
    if keyless := [name for name in sites if not keys[name]]:
        raise InputError(
            f"The site {keyless[0]!r} has no key yet. Let it in with `fedroot deploy admit`, "
            "or leave it out with --without."
        )
    fields = {"directory": os.getcwd(), "command": command_line()}
    return deployment.Order(
        str(out.absolute()), options, sites, patience, left_out, overwrite=overwrite, fields=fields
    )
