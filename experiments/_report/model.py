"""The fitted model as text, for the terminal and the page: a formula's table, or else weights."""

import csv
import math
import textwrap
from dataclasses import dataclass
from typing import Any

from rich.cells import cell_len, set_cell_size

from fedroot.data import counted
from fedroot.experiments._report.runs import StoredRun, Study
from fedroot.server import printable

_MOST_WEIGHTS = 30
_ERRORS = {
    "model": "model-based",
    "robust": "robust (HC0)",
    "cluster": "clustered by site",
}
_FIGURES = {
    "log_likelihood": "log-likelihood",
    "deviance": "deviance",
    "aic": "AIC",
    "dispersion": "dispersion",
    "pearson_dispersion": "Pearson's χ²/df",
}


@dataclass(frozen=True)
class ModelTable:
    title: str
    headings: list[str]
    rows: list[list[str]]
    figures: list[str]
    remarks: list[str]
    warnings: list[str]

    def as_text(self) -> str:
        """For a terminal. A term's name is never cut, since two might then look the same."""
        lines = [[printable(cell) for cell in line] for line in (self.headings, *self.rows)]
        first, *widths = (max(map(cell_len, column)) for column in zip(*lines, strict=True))
        table = [
            (
                set_cell_size(name, first)
                + "".join(c.rjust(w + 2) for c, w in zip(cells, widths, strict=True))
            ).rstrip()
            for name, *cells in lines
        ]
        counts = [figure for figure in self.figures if figure[0].isdigit()]
        below = [", ".join(counts), ", ".join(self.figures[len(counts) :]), *self.remarks]
        below += [f"Warning: {warning}" for warning in self.warnings]
        wrapped = [
            textwrap.fill(printable(text), 80, break_on_hyphens=False) for text in below if text
        ]
        return "\n".join([printable(self.title), "", *table, "", *wrapped])


def best_run(study: Study) -> StoredRun:
    """The run whose model is shown. Of a comparison's, it is the one nearest the answer."""

    def distance(run: StoredRun) -> float:
        residual = run.last("residual")
        return residual if run.ended and not run.diverged and residual >= 0 else math.inf

    return min(study.runs, key=distance)


def fit_of(study: Study) -> dict[str, Any] | None:
    run = best_run(study)
    return run.record.get("fit") if run.status in ("converged", "finished") else None


def has_ratio(fit: dict[str, Any], row: dict[str, Any]) -> bool:
    """An intercept's exponential is no ratio."""
    return bool(fit["ratio"]) and row["term"].rpartition(": ")[2] != "Intercept"


def number_text(value: float | None, digits: int = 5) -> str:
    return "" if value is None else f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")


def _p_value(value: float | None) -> str:
    return "" if value is None else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def coefficients(study: Study) -> ModelTable | None:
    """A formula's table. The interval is that of the ratio, where there is one."""
    if not (fit := fit_of(study)):
        return None
    table = fit_table(fit)
    if study.plan:
        series = next(each for each in study.series if any(r is best_run(study) for r in each.runs))
        table.remarks.append(f"These are {series.label}'s, which came nearest to the answer.")
    return table


def fit_table(fit: dict[str, Any]) -> ModelTable:
    errors, ratio, statistics = fit["errors"], fit["ratio"], fit["statistics"]
    headings = ["term", "estimate"]
    headings += ["std. error", "t" if fit["freedom"] else "z", "p"] if errors else []
    headings += [ratio] * bool(ratio) + ["2.5%", "97.5%"] * bool(errors)
    rows = []
    for row in fit["table"]:
        cells = [row["term"], number_text(row["estimate"])]
        ends = [row["ci_low"], row["ci_high"]] if errors else []
        if errors:
            z = "" if row["statistic"] is None else f"{row['statistic']:.2f}"
            cells += [number_text(row["std_error"]), z, _p_value(row["p_value"])]
        if ratio:
            shown = has_ratio(fit, row) and (row["std_error"] is not None or not errors)
            ends = [row["estimate"], *ends]
            ends = [math.exp(min(v, 700)) if shown and v is not None else None for v in ends]
        rows.append(cells + [number_text(value, 4) for value in ends])
    figures = [counted(statistics["rows"], "row"), counted(statistics["sites"], "site")]
    figures += [counted(statistics["events"], "event")] if "events" in statistics else []
    figures += [
        f"{name} {statistics[key]:.7g}" for key, name in _FIGURES.items() if key in statistics
    ]
    remarks = list(fit["remarks"])
    if errors:
        tests = f"; t has {fit['freedom']:,} degrees of freedom" if fit["freedom"] else ""
        remarks.append(f"Standard errors are {_ERRORS[errors]}{tests}.")
    title = f"{fit['problem']}: {' '.join(fit['formula'].split())}"
    return ModelTable(title, headings, rows, figures, remarks, list(fit["warnings"]))


def weights(study: Study) -> ModelTable | None:
    """The largest weights of a linear model without a formula."""
    run = best_run(study)
    try:
        with open(run.path / "weights.csv", encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file))
        ranked = sorted(rows, key=lambda row: -abs(float(row["weight"])))[:_MOST_WEIGHTS]
        cells = [
            [
                f"{row['class']}: {row['feature']}" if "class" in row else row["feature"],
                *(
                    number_text(float(v)) if v else ""
                    for v in (row["weight"], row["original_weight"])
                ),
            ]
            for row in ranked
        ]
    except (OSError, ValueError, KeyError, TypeError, csv.Error):
        return None
    remarks = ["For standard errors and p-values, give the model as a --formula."]
    if len(rows) > len(ranked):
        remarks.insert(0, f"These are the {len(ranked)} largest of {len(rows):,} in weights.csv.")
    headings = ["feature", "weight, as scaled", "per original unit"]
    return ModelTable("", headings, cells, [], remarks, [])


def held_out_auc(study: Study) -> str:
    auc = (best_run(study).record.get("held_out") or {}).get("overall", {}).get("auc")
    return "" if auc is None else f"AUC {auc:.4f} on the held-out rows"
