"""Draw a figure's curves."""

import io
import math
import textwrap

import numpy as np
from matplotlib.figure import Figure as Canvas

from fedroot.experiments._figures.plan import Curve, Figure

_COLOURS = {
    "OG": "#555555",
    "RCFA": "#555555",
    "FedAvg": "#555555",
    "SBOE": "#009E73",
    "RCOG": "#0072B2",
    "FedOG": "#0072B2",
    "ARCOG": "#D55E00",
    "AcFedDR": "#D55E00",
}


def draw(figure: Figure, curves: list[Curve]) -> bytes:
    """A PNG with two panels a row. A method keeps its colour, and its variants differ in dashes."""
    columns = min(2, len(figure.panels))
    rows = math.ceil(len(figure.panels) / columns)
    canvas = Canvas(figsize=(5 * columns, 3.3 * rows + 0.5), layout="constrained")
    canvas.suptitle(textwrap.fill(f"Figure {figure.number}. {figure.title}", 50 * columns))
    for place, panel in enumerate(figure.panels, 1):
        axes = canvas.add_subplot(rows, columns, place)
        shown = [curve for curve in curves if curve.panel == panel.problem.name]
        families = [curve.method.split()[0] for curve in shown]
        for index, (curve, family) in enumerate(zip(shown, families, strict=True)):
            note = f" ({curve.diverged} diverged)" if curve.diverged else ""
            axes.semilogy(
                curve.steps,
                np.where(np.isfinite(curve.mean) & (curve.mean > 0), curve.mean, np.nan),
                label=curve.method + note,
                color=_COLOURS[family],
                linestyle=("-", "--", ":")[families[:index].count(family)],
                linewidth=1.4,
            )
        runs = panel.problem.instances
        count = f"mean of {runs} runs" if runs > 1 else "1 run"
        axes.set_title(f"{panel.problem.name} ({count})", fontsize=10)
        axes.set(xlabel=figure.x_label, ylabel=figure.y_label, xlim=(0, panel.problem.steps[-1]))
        axes.set_ylim(top=min(axes.get_ylim()[1], 100))
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    canvas.savefig(image := io.BytesIO(), format="png", dpi=100)
    return image.getvalue()
