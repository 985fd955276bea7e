"""The `fedroot deploy` commands of a site's operator: its rules, a preview, approvals, the log."""

import json
import shlex
import sys
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fedroot._cli import flags
from fedroot._cli.console import printable, say
from fedroot._errors import InputError
from fedroot.server import deployment

if TYPE_CHECKING:
    from fedroot.clients import Proposal

Site = Annotated[Path, typer.Argument(metavar="SITE", help="The site's folder.")]


def _open(site: Path) -> Path:
    return deployment.SiteFolder.open(site).path


def policy(
    site: Site,
    secure: Annotated[bool, typer.Option("--secure", help="Write strict values.")] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the policy that the site has.")
    ] = False,
) -> None:
    """Check a site's policy.toml and show the rules that hold, or write one if it has none."""
    from fedroot.clients import Policy, check_site, write_policy

    folder, path = _open(site), site / "policy.toml"
    if overwrite or not path.exists():
        write_policy(folder, secure)
        say(f"Wrote {path}. Edit it to change the rules.")
    elif secure:
        raise InputError(f"{path} exists. Edit it, or add --overwrite to replace it.")
    for notice in check_site(folder):
        say(notice)
    typer.echo(Policy.read(folder).to_toml(), nl=False)


def preview(
    site: Site,
    table: flags.TableFlags,
    problem: Annotated[str | None, typer.Option(help="The run's --problem.")] = None,
    formula: Annotated[str | None, typer.Option(help="The run's --formula.")] = None,
    where: Annotated[str | None, typer.Option(help="The run's --where.")] = None,
    weights: Annotated[str | None, typer.Option(help="The run's --weights.")] = None,
    test_fraction: Annotated[float | None, typer.Option(help="The run's --test-fraction.")] = None,
    data: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A file other than those the site serves.")
    ] = None,
    dataset: Annotated[
        str | None, typer.Option(metavar="NAME", help="One of the site's named data sets.")
    ] = None,
    secure: Annotated[
        bool, typer.Option("--secure", help="Preview a masked run, as a strict policy does anyway.")
    ] = False,
) -> None:
    """Show what a site would tell the server about its data. Nothing is sent.

    Give the data options of the run, such as --target. The site's policy is applied.
    """
    from fedroot import clients
    from fedroot.data import DataSpec

    folder = _open(site)
    if data and dataset:
        raise InputError("Give --data or --dataset, not both.")
    rules, files = clients.Policy.read(folder), clients.offered(folder)
    file = data or clients.choose_file(files, dataset)
    clients.check_columns(rules, folder, list({file, *files.values()}))
    model = {"problem": problem, "formula": formula, "where": where, "weights": weights}
    reading: dict[str, Any] = model | asdict(table)
    spec = DataSpec("", test_fraction=test_fraction, **reading)
    masked = secure or rules.require_masking
    shown = clients.preview(folder, file, spec, rules, masked)
    for verb, reply in shown.replies:
        if "words" in reply:
            _show(f"{verb}: the server reads these words.", reply["words"])
        elif masked:
            _show(f"{verb}: these numbers leave masked. The server reads only their sums.", reply)
        else:
            _show(f"{verb}: the server reads these numbers.", reply)
    if shown.stopped:
        say(f"With this site alone, the agreement would stop here: {shown.stopped}")
    say("Other sites' columns and categories add their counts. The rounds add sums over the rows.")
    for warning in shown.warnings:
        say(f"Warning: {warning}")


def _show(heading: str, value: Any) -> None:
    typer.echo(heading)
    for line in _lines(value, "  "):
        typer.echo(printable(line))
    typer.echo()


def _lines(value: Any, indent: str) -> list[str]:
    """A dict with a line for each key, and anything else as JSON."""
    if not isinstance(value, dict):
        return [indent + json.dumps(value, ensure_ascii=False)]
    lines = []
    for key, item in value.items():
        inner = _lines(item, indent + "  ")
        nested = isinstance(item, dict)
        lines += [f"{indent}{key}:", *inner] if nested else [f"{indent}{key}: {inner[0].strip()}"]
    return lines


def approve(
    site: Site,
    proposal: Annotated[
        str | None, typer.Argument(metavar="[ID]", help="The run to decide on, as it is listed.")
    ] = None,
    decline: Annotated[
        bool, typer.Option("--decline", help="Refuse the run, also if it is already under way.")
    ] = False,
) -> None:
    """Show the runs that wait for this site's approval, or decide on one.

    A run waits if the site's policy has approve_runs or approve_roster.
    """
    from fedroot.clients import Approvals

    approvals = Approvals(_open(site))
    proposals, before = approvals.all(), approvals.last_roster()
    if proposal is not None:
        chosen = next((each for each in proposals if each.id == proposal), None)
        if chosen is None:
            raise InputError(
                f"No run has the id {proposal!r}. Leave it out to list those that wait."
            )
        _describe(chosen, before)
        approvals.decide(chosen, "declined" if decline else "approved")
        typer.echo("Declined." if decline else "Approved.")
        return
    if decline:
        raise InputError("Give the id of the run to decline. Without --decline, they are listed.")
    waiting = [each for each in proposals if each.decision == "waiting"]
    if not waiting:
        typer.echo("No run waits for approval.")
    for each in waiting:
        _describe(each, before)
        if sys.stdin.isatty() and typer.confirm("Approve this run?"):
            approvals.decide(each, "approved")
            continue
        command = f"fedroot deploy approve {shlex.quote(str(site))} {each.id}"
        typer.echo(f"To approve: {command}\nTo decline: {command} --decline\n")


def _describe(proposal: "Proposal", before: dict[str, str] | None) -> None:
    lines = proposal.plan.in_words(before)
    width = max(map(len, lines)) + 1
    typer.echo(f"Run {proposal.id}")
    for heading, text in lines.items():
        typer.echo(printable(f"  {heading + ':':<{width}} {text}"))


def audit(
    site: Site,
    run: Annotated[
        str | None,
        typer.Argument(metavar="[RUN]", help="The start of a run's id, to list its requests."),
    ] = None,
) -> None:
    """Show a site's log: each run, or each request of one run and what left in reply."""
    from fedroot.clients import audit_entries

    runs: dict[str, Counter[str]] = {}
    began, damaged = dict[str, str](), 0
    for entry in audit_entries(_open(site)):
        if entry is None:
            damaged += 1
        elif entry["run"].startswith(run or ""):
            began.setdefault(entry["run"], entry["time"])
            refused = entry["sent"].get("fault") == "refused"
            runs.setdefault(entry["run"], Counter()).update(
                requests=1, masked=int(entry["masked"]), refused=int(refused), bytes=entry["bytes"]
            )
            if run:
                typer.echo(printable(_request_line(entry)))
    if run and not runs:
        raise InputError(f"The log has no run whose id starts with {run!r}.")
    if not runs:
        typer.echo("The site has had no request.")
    for key, n in runs.items():
        line = (
            f"{key[:8]}  {began[key]}  {n['requests']:,} requests ({n['masked']:,} answered under "
            f"masks, {n['refused']:,} refused), {n['bytes']:,} bytes sent"
        )
        typer.echo(printable(line))
    if damaged:
        say(f"Warning: {damaged:,} of the log's lines are damaged.")


def _request_line(entry: dict[str, Any]) -> str:
    sent = "masked numbers" if entry["masked"] else json.dumps(entry["sent"], ensure_ascii=False)
    size = f"{entry['bytes']:,} bytes"
    return f"{entry['time']}  round {entry['round']}  {entry['request']}  {size}  {sent}"
