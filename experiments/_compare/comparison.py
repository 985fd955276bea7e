"""What `compare` returns."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from fedroot.experiments._report import (
    Study,
    draw_all,
    finals,
    median,
    remarks,
    render,
    result_columns,
    results_table,
    trouble,
)
from fedroot.server import Result

if TYPE_CHECKING:
    import pandas as pd

    from fedroot.experiments._report import Plot


class Comparison:
    """The outcome of `compare`. It prints as a table, and a notebook shows it as the report.

    results: for each strategy's name, one `Result` per repeat. After Ctrl-C it has the runs that
        began. A run whose operator raised has the status "failed", and the error as its message.
    tuned: for each strategy that was tuned, the parameters that the search chose. They are empty
        if no trial beat the defaults.
    report: the path of report.html, or None without `out`.
    """

    def __init__(self, results: dict[str, list[Result]], study: Study, report: Path | None) -> None:
        self.results, self.report, self._study = results, report, study
        self.tuned = {
            series.name: tuning["chosen"]
            for series in study.series
            if (tuning := series.runs[0].record.get("tuning"))
        }

    @property
    def table(self) -> "pd.DataFrame":
        """One row per strategy: the last round's figures, as medians over the repeats."""
        import pandas as pd

        columns = result_columns(self._study)
        rows = {
            series.name: [median(finals(series, name)) for name in columns]
            for series in self._study.series
        }
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        return table.rename(columns={"round": "rounds"}).rename_axis("strategy")

    @property
    def history(self) -> "pd.DataFrame":
        """Every round of every run, with the columns `strategy` and `seed` first."""
        import pandas as pd

        return pd.DataFrame(
            {"strategy": series.name, "seed": run.seed} | row
            for series in self._study.series
            for run in series.runs
            for row in run.history
        )

    def to_html(self) -> str:
        """The report, as one page that loads nothing."""
        return render(self._study, self._plots)

    @cached_property
    def _plots(self) -> list["Plot"]:
        return draw_all(self._study)

    def _repr_html_(self) -> str:
        return render(self._study, self._plots, embedded=True)

    def __repr__(self) -> str:
        study = self._study
        troubles = (trouble(study, each, run) for each in study.series for run in each.runs)
        lines = (results_table(study), *troubles, *remarks(study))
        return "\n".join(filter(None, lines))
