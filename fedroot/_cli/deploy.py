"""`fedroot deploy`: runs on several machines."""

import os
import shlex
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fedroot import _models, clients
from fedroot._algorithms import ALGORITHMS
from fedroot._cli import deploy_runs, deploy_site, flags
from fedroot._cli import deploy_setup as setup
from fedroot._cli.console import EXIT_STATUS, gentle_interrupt, progress, say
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


def register(app: typer.Typer) -> None:
    deploy = typer.Typer(no_args_is_help=True, help="Run on several machines, one for each site.")
    deploy.command()(flags.with_groups(rehearse))
    for command in (setup.init, setup.start, setup.status):
        deploy.command()(command)
    deploy.command()(flags.with_groups(submit))
    for command in (deploy_runs.runs, deploy_runs.cancel):
        deploy.command()(command)
    for key_command in (setup.keygen, setup.admit, setup.add_site, setup.remove_site):
        deploy.command(rich_help_panel="Sites and keys")(key_command)
    for own in (deploy_site.policy, deploy_site.preview, deploy_site.approve, deploy_site.audit):
        deploy.command(rich_help_panel="At a site")(flags.with_groups(own))
    app.add_typer(deploy, name="deploy")


def submit(
    server: setup.Server,
    out: flags.Out,
    table: flags.TableFlags,
    held: HoldOutFlags,
    model: flags.ModelFlags,
    schedule: RoundFlags,
    strategy: Strategy = "auto",
    package: Package = None,
    dataset: Dataset = None,
    patience: Patience = PATIENCE,
    without: Without = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Fit one model on the sites' data.

    SERVER is the server's folder. Run this on the server's machine, while the server is started.
    """
    folder = deployment.ServerFolder.open(server)
    [options] = _options(str(folder.address), [strategy], package, table, held, model, schedule)
    _check_free(out, overwrite)
    order = _order(out, options, folder, without or (), patience, overwrite)
    order = replace(order, package=package, dataset=dataset)
    _conclude(out, *_follow(deployment.Control(folder), order))


def rehearse(
    source: flags.Source,
    out: flags.Out,
    table: flags.TableFlags,
    split: SplitFlags,
    model: flags.ModelFlags,
    schedule: RoundFlags,
    strategy: Strategy = "auto",
    package: Package = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Start a server and sites on this machine, run once over TLS, and stop them all.

    DATA is a folder with one file per site, or a file or a name to split as `fedroot run` does.
    With --secure the sites get strict policies.
    """
    [options] = _options(source, [strategy], package, table, split, model, schedule)
    _check_free(out, overwrite)
    with _rehearsal(options, package) as (control, spec, files):
        order = _order(out, replace(options, data=spec), control.folder, (), PATIENCE, overwrite)
        order.fields["deployment"] = {"rehearsal": True}
        # The sites of a resumed rehearsal have new keys, and could not check a keyed digest.
        order.fields["fingerprint"] = {name: clients.digest(file) for name, file in files.items()}
        outcome = _follow(control, replace(order, package=package))
    _conclude(out, *outcome)


def resume_deployed(out: Path, without: Sequence[str] = (), **changes: Any) -> None:
    """`fedroot resume` for a deployed run. One that is still going is followed again."""
    from fedroot.server import RunFolder, stored_options

    record = RunFolder(out).read_record()
    place, names = record["deployment"], [client["name"] for client in record["clients"]]
    deployment.check_known(without, [*names, *place["left_out"]])
    order = deployment.Order(
        str(out.absolute()),
        replace(stored_options(record), **changes),
        sites=[name for name in names if name not in without],
        patience=place["patience"],
        left_out=sorted({*place["left_out"], *without}),
        resume=True,
        id=place["id"],
        dataset=place.get("dataset"),
        package=place.get("package"),
    )
    if place.get("rehearsal"):
        with _rehearsal(order.options, order.package) as (control, _, _):
            deployment.check_known(order.sites, control.folder.sites())
            outcome = _follow(control, order)
        _conclude(out, *outcome)
        return
    folder = deployment.ServerFolder.open(Path(place["server"]))
    spool = deployment.Spool(folder.home, place["order"])
    if spool.is_held():
        if without or changes:
            raise InputError(
                "The run is still going. To change it, first resume it as it is and press Ctrl-C."
            )
        say("The run is still going. Following it.")
        _conclude(out, *_follow(deployment.Control(folder), order, spool))
        return
    spool.remove()
    if removed := [name for name in order.sites if not folder.sites().get(name)]:
        option = f"--without {shlex.quote(removed[0])}"
        raise InputError(f"The server no longer has the site {removed[0]!r}. Add {option}.")
    _conclude(out, *_follow(deployment.Control(folder), order))


def _options(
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


def _check_free(out: Path, overwrite: bool) -> None:
    from fedroot.server import RunFolder

    RunFolder(out).check_free(overwrite)


def _rehearsal(options: "RunOptions", package: str | None) -> AbstractContextManager[Any]:
    say("Starting a SuperLink and the SuperNodes on loopback.")
    modules = [module for module in (package, options.strategy.rpartition(":")[0]) if module]
    return deployment.rehearsing(options.data, options.secure, modules, tables=package is None)


def _order(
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


def _follow(
    control: "deployment.Control",
    order: "deployment.Order",
    under_way: "deployment.Spool | None" = None,
) -> tuple[str, str, bool]:
    """Show a run to its end. Returns its status, its message, and whether it has a folder."""
    options = order.options
    with gentle_interrupt() as interrupted, progress(options.strategy, options.rounds) as show:

        def show_row(row: dict[str, Any]) -> None:
            show(row, f", {row['replies']} of {len(order.sites)} sites")

        submission = deployment.Submission(control, order, say, show_row, interrupted)
        return *submission.follow(under_way), submission.began


def _conclude(out: Path, status: str, message: str, began: bool) -> None:
    from fedroot._cli.run import conclude
    from fedroot.server import RunFolder

    if status == "failed":
        raise InputError(message)
    if status == "crashed":
        raise RuntimeError(f"The ServerApp failed:\n{message}")
    if not began:
        say(f"{message or 'Interrupted.'} Nothing was written.")
        raise typer.Exit(EXIT_STATUS[status])
    folder = RunFolder(out)
    record = folder.read_record()
    if record["status"] == "running":  # The ServerApp died before it could say so.
        folder.write_record(record | {"status": status, "message": message})
    elif (record["status"], record["message"]) != (status, message):  # It never got to the folder.
        say(message or "Interrupted.")
    conclude(out, status)
