"""The HTML page. Jinja escapes every value, and the page may load nothing."""

import base64
import re
import shlex
from importlib.resources import files
from typing import Any

import jinja2

from fedroot._algorithms import STRATEGY_NAMES
from fedroot.data import counted, listing
from fedroot.experiments._report import model, summary
from fedroot.experiments._report.plots import Plot, colour
from fedroot.experiments._report.runs import Series, Study

# Tableau's ten colours.
_CLASS_COLOURS = "4E79A7 F28E2B 59A14F E15759 76B7B2 EDC948 B07AA1 FF9DA7 9C755F BAB0AC"


def render(study: Study, plots: list[Plot], embedded: bool = False) -> str:
    """The whole page, or if `embedded` a part for another page, such as a notebook."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(
        base64=lambda data: base64.b64encode(data).decode(),
        colour=lambda series: colour(series, study),
        parameter=summary.parameter_text,
        power_of_ten=summary.power_of_ten,
        thousands="{:,}".format,
        tuning_outcome=summary.tuning_outcome,
    )
    here, record = files(__package__), study.record
    page = environment.from_string(here.joinpath("report.html").read_text("utf-8")).render(
        style=here.joinpath("report.css").read_text("utf-8"),
        study=study,
        summary=summary,
        plots=[plot for plot in plots if plot.name != "forest"],
        forest=next((plot for plot in plots if plot.name == "forest"), None),
        model=model.coefficients(study) or model.weights(study),
        auc=model.held_out_auc(study),
        facts=_facts(study),
        remarks=_remarks(study),
        repeated=any(len(series.counted) > 1 for series in study.series),
        parameters=[_parameters(series) for series in study.series],
        clients=_clients(record),
        classes=record.get("classes") or [],
        class_colours=_CLASS_COLOURS.split(),
        commands=_commands(study),
        options=_options(record),
        notes=record.get("notes") or [],
        versions=record.get("versions") or {},
    )
    return _as_part(page) if embedded else page


def _as_part(page: str) -> str:
    """The page's body, with its style nested so that it touches nothing around it."""
    style = page.partition("<style>")[2].partition("</style>")[0]
    body = page.partition("<body>")[2].rpartition("</body>")[0]
    style = re.sub(r"(?<![\w-])body \{", "& {", style)
    return f'<style>.fedroot-report {{{style}}}</style><div class="fedroot-report">{body}</div>'


def _facts(study: Study) -> list[str]:
    """The setting in a few words each."""
    options, model = study.record["options"], study.record.get("model") or {}
    clients = study.record.get("clients") or []
    rows = sum(client.get("rows") or 0 for client in clients)
    from_python = "unknowns" in study.record and "deployment" not in study.record
    count = study.record["fingerprint"]["clients"] if from_python else len(clients)
    seeds = {run.seed for run in study.runs}
    facts = [
        model.get("problem"),
        rows and counted(rows, "row"),
        model.get("features") and counted(model["features"], "feature"),
        study.record.get("unknowns") and counted(study.record["unknowns"], "unknown"),
        count and counted(count, "client"),
        options.get("fraction") and f"{100 * options['fraction']:.3g}% a round",
        options.get("dropout") and f"{100 * options['dropout']:.3g}% of messages lost",
        len(seeds) > 1 and counted(len(seeds), "seed"),
        any(run.record.get("tuning") for run in study.runs) and "tuned",
    ]
    return [fact for fact in facts if fact]


def _remarks(study: Study) -> list[tuple[bool, str]]:
    """What a reader must know beside the numbers, and whether it is trouble."""
    remarks = []
    for series in study.series:
        if series.reason:
            remarks.append((False, series.reason))
        remarks += [
            (True, text) for run in series.runs if (text := summary.trouble(study, series, run))
        ]
    remarks += [(False, text) for text in summary.remarks(study)]
    if cost := summary.scoring_cost(study):
        remarks.append((False, cost))
    if gone := study.record.get("deployment", {}).get("left_out"):
        remarks.append((True, f"The model is fitted without the rows of {listing(gone)}."))
    if plan := study.plan:
        seeds = {series.name: {run.seed for run in series.runs} for series in study.series}
        for name in plan["strategies"]:
            label = STRATEGY_NAMES.get(name, name)
            if name not in seeds:
                remarks.append((True, f"{label} was not run."))
            elif missing := len(set(plan["seeds"]) - seeds[name]):
                remarks.append((True, f"{label} was not run on {counted(missing, 'seed')}."))
        remarks += [
            (False, f"{STRATEGY_NAMES.get(name, name)} was left out. {why}")
            for name, why in plan["left_out"].items()
        ]
    return remarks


def _parameters(series: Series) -> list[tuple[str, Any, str]]:
    """Each parameter's name, its last value on the first seed, and who chose it."""
    record = series.runs[0].record
    given = record["options"].get("parameters") or {}
    tuned = (record.get("tuning") or {}).get("chosen", {})
    return [
        (name, value, "tuned" if name in tuned else "set" if name in given else "")
        for name, value in (given | (record.get("parameters") or {})).items()
        if value is not None
    ]


def _clients(record: dict[str, Any]) -> list[dict[str, Any]]:
    clients = record.get("clients") or []
    largest = max((client.get("rows") or 0 for client in clients), default=0)
    return [
        {
            "name": client["name"],
            "rows": client.get("rows"),
            "width": 100 * (client.get("rows") or 0) / (largest or 1),
            "labels": [(k, count) for k, count in enumerate(client.get("labels") or []) if count],
        }
        for client in clients
    ]


def _commands(study: Study) -> list[str]:
    """The command that began the runs, and those that extended one."""
    commands = [study.record.get("command")]
    commands += [later for run in study.runs for later in run.record.get("later_commands", [])]
    return [shlex.join(command) for command in commands if command]


def _options(record: dict[str, Any]) -> dict[str, Any]:
    """The options that have a value, by their names on the command line."""
    options, model = dict(record["options"]), record.get("model") or {}
    options = (options.pop("data", None) or {}) | options
    options |= {name: model[name] for name in ("problem", "l1", "l2") if name in model}
    options |= {f"model.{key}": value for key, value in (options.get("settings") or {}).items()}
    return {
        name.replace("_", "-"): ", ".join(map(str, value)) if isinstance(value, list) else value
        for name, value in options.items()
        if name not in ("strategy", "parameters", "defaults", "settings")
        and value not in (None, [])
    }
