"""The options that several commands share, in groups."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fedroot._models import PROBLEMS

if TYPE_CHECKING:
    from fedroot.server import RunOptions


def _option(panel: str, text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **more)


_data = functools.partial(_option, "Data")
_model = functools.partial(_option, "Model")
_rounds = functools.partial(_option, "Rounds")
_engine = functools.partial(_option, "Engine and faults")

Source = Annotated[
    str, typer.Argument(metavar="DATA", help="A file, a folder of client files, or a name.")
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace a run that --out holds.")]


@dataclass
class TableFlags:
    target: Annotated[str | None, _data("A table's label column.", metavar="COLUMN")] = None
    drop: Annotated[
        list[str] | None, _data("A column to ignore. Repeat it for more.", metavar="COLUMN")
    ] = None
    kind: Annotated[
        list[str] | None,
        _data("Read a column as number, category or percent. Repeatable.", metavar="COLUMN=KIND"),
    ] = None
    missing: Annotated[
        list[str] | None,
        _data("A code for an unknown value, such as -999. Repeatable.", metavar="[COLUMN=]CODE"),
    ] = None
    word: Annotated[
        list[str] | None,
        _data("Text that is no empty cell, such as NA. Repeatable.", metavar="[COLUMN=]WORD"),
    ] = None
    scale: Annotated[
        str | None, _data("none (default for LIBSVM files), standard (for others) or unit-rows.")
    ] = None


@dataclass
class SplitFlags:
    site_column: Annotated[
        str | None, _data("The column that names each row's client.", metavar="COLUMN")
    ] = None
    clients: Annotated[int | None, _data("Split the rows among so many clients (default 10).")] = (
        None
    )
    partition: Annotated[
        str | None, _data("How: iid (default), label, dirichlet:ALPHA or unequal:SIGMA.")
    ] = None
    test: Annotated[str | None, _data("Held-out data to score on.", metavar="FILE")] = None
    test_fraction: Annotated[float | None, _data("Hold out this share of each client's rows.")] = (
        None
    )


@dataclass
class ModelFlags:
    formula: Annotated[
        str | None,
        _model(
            'The model in R\'s notation, such as "died ~ age + C(stage)" or '
            '"Surv(time, status) ~ age + strata(site)". It gives a table of coefficients.'
        ),
    ] = None
    where: Annotated[
        str | None, _model('Fit the formula to such rows only: "age >= 18".', metavar="CONDITION")
    ] = None
    weights: Annotated[
        str | None, _model("The weight of each row in the formula's fit.", metavar="COLUMN")
    ] = None
    std_errors: Annotated[
        str | None,
        _model("A formula's standard errors: model (default), robust or cluster (by site)."),
    ] = None
    problem: Annotated[
        str | None,
        _model(f"One of {', '.join(PROBLEMS)}. By default it is inferred from the target."),
    ] = None
    l1: Annotated[float, _model("The weight of ‖w‖₁.")] = 0.0
    l2: Annotated[
        float | None, _model("The weight of ½‖w‖² (default 1/rows, and 0 with --formula).")
    ] = None


@dataclass
class RoundFlags:
    rounds: Annotated[
        int | None,
        _rounds(
            "Stop after so many rounds (default 100). "
            "With neither this nor --tol, a run also stops once its answer is exact to rounding."
        ),
    ] = None
    tol: Annotated[float | None, _rounds("Stop at this residual.")] = None
    fraction: Annotated[
        float | None,
        _rounds("The share of clients in each round (default 0.2, and 1 with --formula)."),
    ] = None
    sampling: Annotated[
        str, _rounds("shuffle (everyone once per cycle) or independent (a fresh draw each round).")
    ] = "shuffle"
    seed: Annotated[int, _rounds("Fixes the split, the cohorts and the minibatches.")] = 0
    assignments: Annotated[
        list[str] | None,
        _rounds(
            "Fix a parameter: KEY=VALUE, STRATEGY.KEY=VALUE or model.KEY=VALUE. Repeatable.",
            "--set",
            metavar="KEY=VALUE",
        ),
    ] = None


@dataclass
class EngineFlags:
    engine: Annotated[str, _engine("ray (all cores) or local (this process).")] = "ray"
    ray_address: Annotated[
        str | None, _engine("Use an existing Ray cluster.", metavar="HOST:PORT")
    ] = None
    client_cpus: Annotated[
        float | None, _engine("The CPUs that Ray reserves for a client at work (default 1).")
    ] = None
    client_gpus: Annotated[
        float | None, _engine("The GPUs that Ray reserves for a client at work, such as 0.25.")
    ] = None
    dropout: Annotated[float, _engine("Lose this share of requests and of replies.")] = 0.0
    timeout: Annotated[float | None, _engine("Ignore replies later than so many seconds.")] = None
    secure: Annotated[
        bool,
        _engine("Mask the replies, so that the server sees only sums over groups.", "--secure"),
    ] = False
    min_replies: Annotated[int, _engine("A round with fewer replies changes nothing.")] = 1
    score_every: Annotated[
        int | None,
        _engine(
            "Compute the residual only every so many rounds "
            "(default 1, and more with over 1,000 clients and small cohorts)."
        ),
    ] = None


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each parameter that is a group as that group's options."""
    groups, flat = {}, []
    for name, parameter in inspect.signature(command).parameters.items():
        members = [parameter]
        if is_dataclass(kind := parameter.annotation) and isinstance(kind, type):
            members = list(inspect.signature(kind).parameters.values())
            groups[name] = (kind, [member.name for member in members])
        flat += [member.replace(kind=member.KEYWORD_ONLY) for member in members]

    @functools.wraps(command)
    def grouped(**values: Any) -> None:
        for name, (kind, fields) in groups.items():
            values[name] = kind(**{field: values.pop(field) for field in fields})
        command(**values)

    grouped.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    grouped.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return grouped


def run_options(source: str, strategies: Sequence[str], *groups: Any) -> list["RunOptions"]:
    """The checked options of one run per strategy, from the groups that a command took."""
    from fedroot.data import DataSpec
    from fedroot.server import RunOptions, read_assignments

    flags = {key: value for group in groups for key, value in asdict(group).items()}
    values = read_assignments(flags.pop("assignments", None) or (), strategies)
    data = {key: flags.pop(key) for key in list(flags) if key in DataSpec.__dataclass_fields__}
    spec = DataSpec(source, **data)
    reserved = {f"num_{kind}": flags.pop(f"client_{kind}", None) for kind in ("cpus", "gpus")}
    if reserved := {key: amount for key, amount in reserved.items() if amount is not None}:
        flags["client_resources"] = reserved
    if flags["fraction"] is None:
        flags["fraction"] = RunOptions.fraction if spec.formula is None else 1.0
    if flags["rounds"] is None:
        flags |= {"rounds": RunOptions.rounds, "until_exact": flags["tol"] is None}
    return [
        RunOptions(spec, name, values[name], values["model"], seed=spec.seed, **flags)
        for name in strategies
    ]
