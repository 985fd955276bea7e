"""The tables that end a run or a comparison. They fit 80 columns, unless a user adds some."""

import io
from collections.abc import Sequence

from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from fedroot.experiments._report import summary
from fedroot.experiments._report.model import coefficients, held_out_auc
from fedroot.experiments._report.runs import Study
from fedroot.server import printable

_WIDTH = 80
_MOST_CLIENTS = 20


def results_table(study: Study) -> str:
    """A line per strategy. With several seeds it has medians, and the range follows."""
    headings, rows = summary.results(study)
    lines = [["strategy", *headings]]
    for series, cells in zip(study.series, rows, strict=True):
        lines.append([series.name, *(cell.median for cell in cells)])
        if len(series.counted) > 1:
            lines.append(["  min", *(cell.low for cell in cells)])
            lines.append(["  max", *(cell.high for cell in cells)])
    return _aligned(lines)


def model_table(study: Study) -> str:
    """A formula's coefficients, with the figures of the fit below. Empty without a formula."""
    return fitted.as_text() if (fitted := coefficients(study)) else ""


def held_out_table(study: Study) -> str:
    """One run's scores on the held-out rows, overall and per client. Empty if there are none."""
    metric, scores = summary.held_out(study)
    if not scores:
        return ""
    lines = [["held out", "rows", metric]]
    for client, rows, cells in scores[: _MOST_CLIENTS + 1]:
        name = "all" if client is None else f"  {' '.join(printable(client).split())}"
        lines.append([name, f"{rows:,}", cells[0].median])
    more = len(scores) - len(lines) + 1
    text = _aligned(lines) + f"\n  and {more:,} more in the report" * (more > 0)
    return "\n".join(filter(None, [text, held_out_auc(study)]))


def _aligned(lines: Sequence[Sequence[str]]) -> str:
    """Names to the left, cut if they must be, and figures to the right."""
    names, *widths = (max(map(cell_len, column)) for column in zip(*lines, strict=True))
    gap = 2 if min(names, 20) + sum(widths) + 2 * len(widths) <= _WIDTH else 1
    names = min(names, max(20 if len(widths) > 6 else 8, _WIDTH - sum(widths) - gap * len(widths)))
    table = Table.grid(padding=(0, 0, 0, gap))
    table.add_column(width=names, no_wrap=True, overflow="ellipsis")
    for _ in widths:
        table.add_column(justify="right", no_wrap=True)
    for line in lines:
        table.add_row(*map(Text, line))
    text, width = io.StringIO(), names + sum(widths) + gap * len(widths)
    Console(file=text, width=width, color_system=None, force_jupyter=False).print(table)
    return text.getvalue().rstrip("\n")
