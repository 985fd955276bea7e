"""`fedroot deploy compare`."""

from dataclasses import replace
from typing import Annotated

import typer

from fedroot._algorithms import ALGORITHMS
from fedroot._cli import compare as simulated
from fedroot._cli import flags
from fedroot._cli.console import EXIT_STATUS, gentle_interrupt
from fedroot._cli.deploy import setup
from fedroot._cli.deploy.options import (
    PATIENCE,
    Dataset,
    HoldOutFlags,
    Package,
    Patience,
    RoundFlags,
    Without,
    checked_options,
    new_order,
)
from fedroot._errors import InputError
from fedroot.server import deployment

_Strategies = Annotated[
    str,
    typer.Option(
        metavar="A,B,...",
        help=f"Any of {', '.join(ALGORITHMS)}, or installed ones as MODULE:CLASS.",
    ),
]


def compare(
    server: setup.Server,
    out: flags.Out,
    table: flags.TableFlags,
    held: HoldOutFlags,
    model: flags.ModelFlags,
    schedule: RoundFlags,
    strategies: _Strategies = "fedog,acfeddr,fedavg",
    repeats: simulated.Repeats = 1,
    package: Package = None,
    dataset: Dataset = None,
    patience: Patience = PATIENCE,
    without: Without = None,
    overwrite: simulated.Overwrite = False,
    resume: simulated.Resume = False,
) -> None:
    """Run several strategies on the sites' data, one after another, and write a report.

    SERVER is the server's folder. The sites see each strategy as a run of its own.
    """
    from fedroot._cli.deploy.comparison_job import DeployedComparison
    from fedroot.experiments import in_one_metric, repeated_seeds
    from fedroot.server import Console

    folder, names = deployment.ServerFolder.open(server), simulated.strategy_names(strategies)
    wanted = checked_options(str(folder.address), names, package, table, held, model, schedule)
    seeds = repeated_seeds("--repeats", schedule.seed, repeats)
    if resume and overwrite:
        raise InputError("--resume keeps earlier runs and --overwrite deletes them. Drop one.")
    first = new_order(out, wanted[0], folder, without or (), patience, overwrite)
    orders = {
        name: replace(first, options=options, package=package, dataset=dataset)
        for name, options in in_one_metric(dict(zip(names, wanted, strict=True))).items()
    }
    with gentle_interrupt() as interrupted:
        comparison = DeployedComparison(
            out,
            orders,
            seeds,
            Console(interrupted),
            overwrite=overwrite,
            resume=resume,
            control=deployment.Control(folder),
        )
        comparison.run()
    try:
        simulated.conclude(out, comparison)
    except typer.Exit:
        if comparison.stopped_as is None:
            raise
        raise typer.Exit(EXIT_STATUS.get(comparison.stopped_as, 2)) from None
