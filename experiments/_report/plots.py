"""The report's plots. Margins are fixed and labels are plain text, which draws much faster."""

import io
import math
import warnings
from dataclasses import dataclass

import matplotlib.style
import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fedroot._algorithms import ALGORITHMS
from fedroot.experiments._report import summary
from fedroot.experiments._report.curves import Curve, curve
from fedroot.experiments._report.forest import draw_forest
from fedroot.experiments._report.model import fit_of
from fedroot.experiments._report.runs import Series, Study, file_name

# Okabe and Ito's colours, which stay apart under colour blindness.
_PALETTE = ("#222222", "#0072B2", "#D55E00", "#009E73", "#777777", "#E69F00", "#CC79A7", "#56B4E9")
_MORE = ("#332288", "#882255", "#999933", "#44AA99", "#AA4499", "#661100")  # Paul Tol's.
_STYLE = {
    "font.size": 9,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#888888",
    "axes.grid": True,
    "grid.color": "#e6e6e6",
    "axes.axisbelow": True,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
    "axes.formatter.useoffset": False,
}
_WIDTH, _HEIGHT, _LEGEND_ROW = 4.8, 3.1, 0.18  # Inches.
_SMALLEST_RESIDUAL = 1e-17
_LONGEST_NAME = 24


@dataclass(frozen=True)
class Plot:
    name: str
    title: str
    png: bytes
    pdf: bytes


def colour(series: Series, study: Study) -> str:
    """A built-in strategy has the same colour in every report. Others take those that are left."""
    own = dict(zip(ALGORITHMS, _PALETTE, strict=False))
    names = [each.name for each in study.series]
    if series.name in own:
        return own[series.name]
    left = [
        tint for tint in (*_PALETTE[1:], _PALETTE[0], *_MORE) if tint not in map(own.get, names)
    ]
    return left[[name for name in names if name not in own].index(series.name) % len(left)]


def draw_all(study: Study) -> list[Plot]:
    """The plots that the runs have numbers for, whatever the user's Matplotlib settings."""
    wanted = {
        "residual-rounds": ("round", "residual"),
        "residual-bytes": ("bytes", "residual"),
        "residual-seconds": ("seconds", "residual"),
        "objective": ("round", "objective"),
        "score": ("round", study.metric),
    }
    wanted |= {f"column-{file_name(name)}": ("round", name) for name in study.more_columns}
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # The page has a name in full where the font lacks some of its characters.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        plots = [_plot(name, study, x, y) for name, (x, y) in wanted.items() if y and study.has(y)]
        if (fit := fit_of(study)) and (forest := draw_forest(fit)):
            plots.append(_saved("forest", "Forest plot of the estimates", forest))
        return plots


def _plot(name: str, study: Study, x: str, y: str) -> Plot:
    title = f"{summary.heading(y, study)} against {summary.heading(x, study)}"
    title = title if y in study.more_columns else title[0].upper() + title[1:]
    return _saved(name, title, draw(study, x, y, title))


def _saved(name: str, title: str, figure: Figure) -> Plot:
    png, pdf = io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png", dpi=200, pil_kwargs={"compress_level": 3})
    figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return Plot(name, title, png.getvalue(), pdf.getvalue())


def draw(study: Study, x: str, y: str, title: str) -> Figure:
    """One column of the history against another, with a line for each strategy."""
    handles = [
        Line2D([], [], color=colour(each, study), label=_label(each)) for each in study.series
    ]
    longest = max(len(str(handle.get_label())) for handle in handles)
    columns = min(4, max(1, 70 // (longest + 6)))
    legend = _LEGEND_ROW * math.ceil(len(handles) / columns)
    height = _HEIGHT + legend
    figure = Figure(figsize=(_WIDTH, height))
    axes = figure.add_axes((0.145, (0.52 + legend) / height, 0.81, (_HEIGHT - 0.87) / height))
    figure.text(0.02, 1 - 0.19 / height, title, weight="bold", size=10)
    figure.text(0.98, 1 - 0.19 / height, _drawable(study.source), ha="right", color="#666666")
    figure.legend(handles=handles, loc="lower center", ncols=columns, frameon=False, borderpad=0,
                  columnspacing=1.2, handlelength=1.4, labelspacing=0.4)  # fmt: skip

    curves = [curve(series, x, y) for series in study.series]
    _x_axis(axes, x, curves)
    bottom, top = _y_axis(axes, y, curves, free=y in study.more_columns)
    axes.set(xlabel=summary.heading(x, study), ylabel=summary.heading(y, study))
    # Points beyond the axes are drawn just outside them, since infinity cannot be drawn.
    outside = (bottom / 10, top * 10) if y == "residual" else (2 * bottom - top, 2 * top - bottom)
    for series, line in zip(study.series, curves, strict=True):
        median, low, high = (np.clip(v, *outside) for v in (line.median, line.low, line.high))
        tint = colour(series, study)
        axes.plot(line.x, median, color=tint, linewidth=1.6, marker="o" * (len(line.x) == 1))
        if len(series.counted) > 1:
            axes.fill_between(line.x, low, high, color=tint, alpha=0.18, linewidth=0)
        edge = [bottom if y.endswith("accuracy") else top] * len(line.blow_ups)
        axes.plot(line.blow_ups, edge, "x", color=tint, markeredgewidth=2, clip_on=False)
    return figure


def _label(series: Series) -> str:
    diverged, runs = sum(run.diverged for run in series.runs), len(series.runs)
    share = f"{diverged} of {runs} " if diverged < runs else ""
    return f"{series.label}, {share}diverged" if diverged else series.label


def _drawable(name: str) -> str:
    """A name cut to fit, or nothing if the font lacks some of its characters."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    if not all(font.get_char_index(ord(character)) for character in name):
        return ""
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…"


def _x_axis(axes: Axes, column: str, curves: list[Curve]) -> None:
    """Logarithmic if the strategies' costs are too far apart for a linear axis to show all."""
    spans = [np.append(line.x, line.blow_ups) for line in curves]
    spans = [span[span > 0] for span in spans if (span > 0).any()] or [np.ones(1)]
    ends = [span.max() for span in spans]
    if column != "round" and max(ends) > 10 * min(ends):
        axes.set_xscale("log")
        axes.set_xlim(min(span.min() for span in spans) / 1.2, max(ends) * 1.2)
        axes.xaxis.set_major_locator(ticker.LogLocator(numticks=7))
        axes.xaxis.set_minor_locator(ticker.NullLocator())
    else:
        axes.set_xlim(0, max(ends) * 1.02)
        steps = [1, 2, 5, 10]
        axes.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=steps, integer=column == "round"))
    text = summary.byte_count if column == "bytes" else "{:,.10g}".format
    axes.xaxis.set_major_formatter(lambda value, _: text(value))


def _y_axis(axes: Axes, column: str, curves: list[Curve], free: bool) -> tuple[float, float]:
    """Limits that show where sound runs start and end, however far a bad one strays.

    A `free` column is a user's, which may be better high or low.
    """
    values = np.concatenate([part for line in curves for part in (line.low, line.high)])
    values = values[np.isfinite(values)]
    drawn = [line for line in curves if len(line.x)]
    marks = [line.median[0] for line in drawn]
    marks += [line.median[-1] for line in drawn if not line.blow_ups]
    if column == "residual":
        highest = min(values.max(), 1e3 * max(marks))
        low = math.floor(math.log10(max(values.min(), _SMALLEST_RESIDUAL)))
        high = max(low + 1, math.log10(max(highest, _SMALLEST_RESIDUAL)))
        limits = 10.0**low, 10.0 ** (high + 0.03 * (high - low))
        axes.set_yscale("log")
        stride = math.ceil((high - low) / 8)
        powers = range(math.ceil(low / stride) * stride, math.floor(high) + 1, stride)
        axes.set_yticks([10.0**p for p in powers], [f"1e{p}" if p else "1" for p in powers])
        axes.yaxis.set_minor_locator(ticker.NullLocator())
    else:
        accuracy = column.endswith("accuracy") and values.min() >= 0 and values.max() <= 1
        least, most = (min(marks), values.max()) if accuracy else (values.min(), max(marks))
        if free:
            sound = [part for line in drawn if not line.blow_ups for part in (line.low, line.high)]
            shown = np.concatenate([marks, *sound])
            least, most = np.nanmin(shown), np.nanmax(shown)
        margin = 0.06 * (most - least) or 0.01 * abs(most) or 0.01
        limits = least - margin, most + margin
        axes.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_formatter(
            lambda value, _: f"{100 * value:.4g}%" if accuracy else f"{value:.5g}"
        )
    axes.set_ylim(limits)
    return limits
