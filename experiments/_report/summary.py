"""The figures that sum runs up, as text for the terminal and the page."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedroot._algorithms import STRATEGY_NAMES
from fedroot._models import METRICS
from fedroot.data import counted
from fedroot.experiments._report.runs import Series, StoredRun, Study
from fedroot.server import EXACT

MILESTONES = (1e-2, 1e-4, 1e-6)
_NOTHING = "-"
_HEADINGS = {
    "round": "rounds",
    **{name: metric.heading for name, metric in METRICS.items()},
    **{f"test_{name}": f"test {metric.heading}" for name, metric in METRICS.items()},
}


@dataclass(frozen=True)
class Cell:
    """A median over seeds, with the lowest and the highest value."""

    median: str
    low: str
    high: str


def byte_count(value: float) -> str:
    """Three digits, in powers of 1,000.

    >>> byte_count(999_900), byte_count(12_345), byte_count(0)
    ('1 MB', '12.3 kB', '0 B')
    """
    value = float(f"{value:.3g}")
    for unit in ("B", "kB", "MB", "GB"):
        if value < 1000:
            return f"{value:g} {unit}"
        value /= 1000
    return f"{value:g} TB"


def power_of_ten(value: float) -> str:
    """As in "1e-4"."""
    return f"1e{round(math.log10(value))}"


def parameter_text(value: Any) -> str:
    """A value that someone chose, in full. One that was computed, to four digits."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:.12g}" if float(f"{value:.9g}") == value else f"{value:.4g}"


def heading(column: str, study: Study) -> str:
    return study.residual_kind if column == "residual" else _HEADINGS.get(column, column)


def formatted(column: str, value: float) -> str:
    if not math.isfinite(value):
        return _NOTHING
    if column.endswith("accuracy") and 0 <= value <= 1:
        return f"{value:.2%}"
    if column == "bytes":
        return byte_count(value)
    if column == "round":
        return f"{math.ceil(value)}"
    return format(value, {"residual": ".2e", "seconds": ".2f"}.get(column, ".6g"))


def _known(values: Iterable[float]) -> list[float]:
    return [value for value in values if not math.isnan(value)] or [math.nan]


def median(values: Iterable[float]) -> float:
    return float(np.median(_known(values)))


def _cell(values: Iterable[float], text: Callable[[float], str]) -> Cell:
    known = _known(values)
    return Cell(text(median(known)), text(min(known)), text(max(known)))


def _worst(column: str) -> float:
    return -math.inf if column.endswith("accuracy") else math.inf


def finals(series: Series, column: str) -> list[float]:
    """Each seed's last value. A diverged one ranks lowest, so it cannot improve the median."""
    scored = column not in ("round", "bytes", "seconds")
    return [
        _worst(column) if scored and run.diverged else run.last(column) for run in series.counted
    ]


def _final(series: Series, column: str) -> Cell:
    def text(value: float) -> str:
        if column == "residual" and value == math.inf:
            return "diverged"
        planned = series.runs[0].record["options"].get("rounds")
        cut_short = column == "round" and planned and not series.counted[0].ended
        return formatted(column, value) + (f"/{planned}" if cut_short else "")

    return _cell(finals(series, column), text)


def result_columns(study: Study) -> list[str]:
    scores = ["objective" if study.has("objective") else None, study.metric, *study.more_columns]
    return ["round", "residual", *filter(None, scores), "bytes", "seconds"]


def results(study: Study) -> tuple[list[str], list[list[Cell]]]:
    """The headings, and one row per series."""
    shown = result_columns(study)
    rows = [[_final(series, name) for name in shown] for series in study.series]
    return [heading(name, study) for name in shown], rows


def _cost_to_reach(run: StoredRun, level: float, column: str) -> float:
    there = np.flatnonzero(run.column("residual") <= level)
    return float(run.column(column)[there[0]]) if len(there) else math.inf


def milestone(series: Series, level: float, column: str) -> Cell:
    """The rounds or bytes spent when the residual first was at most `level`."""
    costs = [_cost_to_reach(run, level, column) for run in series.counted]
    return _cell(costs, lambda cost: "never" if cost == math.inf else formatted(column, cost))


def held_out(study: Study) -> tuple[str, list[tuple[str | None, int, list[Cell]]]]:
    """The metric, and per client its name, rows and a cell per series. None names all clients."""
    known = next(filter(None, (run.record.get("held_out") for run in study.runs)), None)
    if known is None:
        return "", []
    metric = next(iter(known["overall"]))

    def score(run: StoredRun, client: str | None) -> float:
        if not (scores := run.record.get("held_out")):
            return _worst(metric) if run.diverged else math.nan
        own = scores["overall"] if client is None else scores["clients"].get(client, {})
        return math.nan if own.get(metric) is None else own[metric]

    def cell(series: Series, client: str | None) -> Cell:
        values = (score(run, client) for run in series.counted)
        return _cell(values, lambda value: formatted(metric, value))

    rows = {None: known["rows"]} | {name: own["rows"] for name, own in known["clients"].items()}
    table = [
        (client, count, [cell(series, client) for series in study.series])
        for client, count in rows.items()
    ]
    return heading(metric, study), table


def tuning_outcome(tuning: dict[str, Any]) -> str:
    """What a search chose and what it cost, from run.json's `tuning`."""
    chosen = ", ".join(f"{key}={parameter_text(value)}" for key, value in tuning["chosen"].items())
    return (
        f"{f'chose {chosen}' if chosen else 'kept the defaults, which no other trial beat'}. "
        f"{tuning['trials']} trials on seed {tuning['seed']} cost {tuning['rounds']:,} rounds, "
        f"{byte_count(tuning['bytes'])} and {tuning['seconds']:.1f} s."
    )


def trouble(study: Study, series: Series, run: StoredRun) -> str:
    """What went wrong with a run, or nothing."""
    worse = run.last("residual") > 1 or "above its start" in (run.record.get("message") or "")
    if study.plan and run.status == "finished" and not worse:
        return ""  # How far each one got is what a comparison shows, and no cause for a warning.
    if run.status == "converged" and run.record.get("message") == EXACT:
        return ""
    message, repeated = run.record.get("message") or "", len(series.runs) > 1
    if run.diverged:
        named = series.name in STRATEGY_NAMES or not study.plan
        message = message if named else f"{series.name}: {message}"
        return f"Seed {run.seed}: {message}" if repeated else message
    name = f"{series.label}, seed {run.seed}" if repeated else series.label
    if run.ended:
        return message and f"{name}: {message}"
    state = "still running, or killed," if run.status == "running" else run.status
    when = f"after round {len(run.history) - 1}" if run.history else "in the set-up"
    outcome = f"{state}." if run.status == "incomplete" else f"{state} {when}."
    counts = "" if any(run is each for each in series.counted) else "It is not in the medians."
    return " ".join(filter(None, (f"{name}: {outcome}", message, _last_score(run), counts)))


def remarks(study: Study) -> list[str]:
    """What the table does not show about how the runs ended, and how they were treated."""
    spent = [text for series in study.series if (text := _privacy_spent(series))]
    if not study.plan:
        return [EXACT] * (study.record.get("message") == EXACT) + spent
    return _inequalities(study, bool(study.plan.get("trials"))) + spent


def _privacy_spent(series: Series) -> str:
    run = max(series.runs, key=lambda run: len(run.history))
    epsilon, delta = run.last("epsilon"), run.last("delta")
    if math.isnan(epsilon) or math.isnan(delta):
        return ""
    return (
        f"{series.label} spent ε = {epsilon:.3g} at δ = {delta:.3g} for each client"
        f"{', in each of its runs' * (len(series.runs) > 1)}. That covers only the models, and not "
        "the preparation of the data, the set-up or the scores."
    )


def _inequalities(study: Study, tuning: bool) -> list[str]:
    records = {series.label: series.runs[0].record for series in study.series}
    found = []
    if names := [
        k for k, r in records.items() if (r.get("parameters") or {}).get("metric") is True
    ]:
        found.append(f"In the shared metric: {', '.join(names)}.")
    untuned = [name for name, record in records.items() if not record.get("tuning")]
    if tuning and untuned:
        found.append(f"Not tuned, with no free parameter to search: {', '.join(untuned)}.")
    for option, what in (
        ("resolvent", "solve different problems"),
        ("fraction", "differ in cohorts"),
    ):
        if len({str(record["options"].get(option)) for record in records.values()}) > 1:
            found.append(f"The strategies {what}: they do not all have the same {option}.")
    return found


def _last_score(run: StoredRun) -> str:
    """For a run that stopped between two scored rounds."""
    scored = [row for row in run.history if not math.isnan(row["residual"])]
    if not scored or scored[-1] is run.history[-1]:
        return ""
    kind, row = run.record.get("residual_kind", "residual"), scored[-1]
    return f"The last {kind} was {row['residual']:.2e}, in round {row['round']}."


def scoring_cost(study: Study) -> str:
    """What a deployed run spent on evaluation rounds. A simulation scores without messages."""
    if not (spent := study.record.get("evaluations")):
        return ""
    rounds = counted(spent["rounds"], "more round")
    return f"Scoring took {rounds} and {byte_count(spent['bytes'])}, which the table leaves out."
