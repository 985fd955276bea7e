"""`fedroot deploy submit` and `rehearse`, and `fedroot resume` for the runs that they began."""

import shlex
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fedroot import clients
from fedroot._cli import flags
from fedroot._cli.console import gentle_interrupt, say
from fedroot._cli.deploy import setup
from fedroot._errors import InputError
from fedroot.server import deployment

if TYPE_CHECKING:
    from fedroot.server import RunOptions

from fedroot._cli.deploy.following import Outcome, conclude, follow
from fedroot._cli.deploy.options import (
    PATIENCE,
    Dataset,
    HoldOutFlags,
    Package,
    Patience,
    RoundFlags,
    SplitFlags,
    Strategy,
    Without,
    checked_options,
    new_order,
)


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
    [options] = checked_options(
        str(folder.address), [strategy], package, table, held, model, schedule
    )
    _check_free(out, overwrite)
    order = new_order(out, options, folder, without or (), patience, overwrite)
    order = replace(order, package=package, dataset=dataset)
    with gentle_interrupt() as interrupted:
        outcome = follow(deployment.Control(folder), order, interrupted)
    conclude(out, outcome)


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
    [options] = checked_options(source, [strategy], package, table, split, model, schedule)
    _check_free(out, overwrite)
    with _rehearsal(options, package) as (control, spec, files):
        order = new_order(out, replace(options, data=spec), control.folder, (), PATIENCE, overwrite)
        order.fields["deployment"] = {"rehearsal": True}
        # The sites of a resumed rehearsal have new keys, and could not check a keyed digest.
        order.fields["fingerprint"] = {name: clients.digest(file) for name, file in files.items()}
        with gentle_interrupt() as interrupted:
            outcome = follow(control, replace(order, package=package), interrupted)
    conclude(out, outcome)


def resume_deployed(out: Path, without: Sequence[str] = (), **changes: Any) -> None:
    """`fedroot resume` for a deployed run."""
    with gentle_interrupt() as interrupted:
        outcome = go_on(out, without, changes, interrupted)
    conclude(out, outcome)


def go_on(
    out: Path, without: Sequence[str], changes: dict[str, Any], interrupted: Callable[[], bool]
) -> Outcome:
    """Resume the run in a folder. One that is still going is followed again."""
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
            return follow(control, order, interrupted)
    folder = deployment.ServerFolder.open(Path(place["server"]))
    spool = deployment.Spool(folder.home, place["order"])
    if spool.is_held():
        if without or changes:
            raise InputError(
                "The run is still going. To change it, first stop it with `fedroot deploy cancel`."
            )
        say("The run is still going. Following it.")
        return follow(deployment.Control(folder), order, interrupted, spool)
    spool.remove()
    if removed := [name for name in order.sites if not folder.sites().get(name)]:
        option = f"--without {shlex.quote(removed[0])}"
        raise InputError(f"The server no longer has the site {removed[0]!r}. Add {option}.")
    return follow(deployment.Control(folder), order, interrupted)


def _check_free(out: Path, overwrite: bool) -> None:
    from fedroot.server import RunFolder

    RunFolder(out).check_free(overwrite)


def _rehearsal(options: "RunOptions", package: str | None) -> AbstractContextManager[Any]:
    say("Starting a SuperLink and the SuperNodes on loopback.")
    modules = [module for module in (package, options.strategy.rpartition(":")[0]) if module]
    return deployment.rehearsing(options.data, options.secure, modules, tables=package is None)
