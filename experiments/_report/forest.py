"""The forest plot: each term's estimate with its interval of 95%, as a ratio where there is one."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from fedroot.experiments._report.model import has_ratio, number_text

_MOST_TERMS, _LONGEST_NAME = 60, 36
_WIDTH, _ROW, _ABOVE, _BELOW, _LETTER = 7.2, 0.26, 0.12, 0.55, 0.072  # Inches.
_INK = "#0072B2"


def draw_forest(fit: dict[str, Any]) -> Figure | None:
    """None if no term besides an intercept has an estimate to show."""
    needed = "std_error" if fit["errors"] else "estimate"
    slopes = [row for row in fit["table"] if has_ratio(fit | {"ratio": True}, row)]
    known = [row for row in slopes if row[needed] is not None]
    if not (rows := known[:_MOST_TERMS]):
        return None
    ends = ("ci_low", "ci_high") if fit["errors"] else ("estimate", "estimate")
    values = np.array([[row[key] for row in rows] for key in ("estimate", *ends)])
    middle, low, high = np.exp(values.clip(-200, 200)) if fit["ratio"] else values
    names = [_shortened(row["term"]) for row in rows]
    texts = [
        ("{} ({} to {})" if fit["errors"] else "{}").format(*(number_text(v, 3) for v in row))
        for row in zip(middle, low, high, strict=True)
    ]
    height = _ROW * (len(rows) + 0.4) + _ABOVE + _BELOW
    left, right = (0.2 + _LETTER * max(map(len, labels)) for labels in (names, texts))
    width = max(_WIDTH, left + right + 3)
    figure = Figure(figsize=(width, height))
    axes = figure.add_axes(
        (left / width, _BELOW / height, 1 - (left + right) / width, 1 - (_ABOVE + _BELOW) / height)
    )
    places = np.arange(len(rows))
    if fit["ratio"]:
        axes.set_xscale("log")
    axes.axvline(1.0 if fit["ratio"] else 0.0, color="#555555", linewidth=0.9)
    axes.hlines(places, low, high, color=_INK, linewidth=1.6)
    axes.plot(middle, places, "s", color=_INK, markersize=4.5)
    axes.set_yticks(places, names)
    axes.set_ylim(len(rows) - 0.3, -0.7)
    axes.spines["left"].set_visible(False)
    axes.grid(axis="y", visible=False)
    for place, text in zip(places.tolist(), texts, strict=True):
        axes.text(1.03, place, text, transform=axes.get_yaxis_transform(), va="center")
    if fit["ratio"]:
        _ratio_ticks(axes)
    label = (fit["ratio"] or "estimate").capitalize() + " and 95% interval" * bool(fit["errors"])
    axes.set_xlabel(label + f" (the first {len(rows)} terms)" * (len(known) > len(rows)))
    return figure


def _shortened(name: str) -> str:
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def _ratio_ticks(axes: Any) -> None:
    low, high = axes.get_xlim()
    locator: ticker.Locator = ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])
    if high > 4 * low:
        locator = ticker.LogLocator(subs=(1, 2, 5) if high < 500 * low else (1,), numticks=8)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    axes.xaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
