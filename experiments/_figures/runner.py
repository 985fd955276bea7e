"""Run a figure's panels and write its files."""

import csv
import io
import json
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from fedroot._store import write_whole
from fedroot._types import Array
from fedroot.experiments._figures import tuning
from fedroot.experiments._figures.parts import FORMAT, Parts
from fedroot.experiments._figures.plan import Contender, Curve, Figure, Panel, Parameters, Problem

# Called with what is being done, the runs finished and the runs in all.
Progress = Callable[[str, int, int], None]


def reproduce(figure: Figure, out: Path, *, tune: bool, progress: Progress) -> list[Curve]:
    """Write figure-N.png, .csv and .json into `out`, reusing the runs already finished there."""
    from fedroot.experiments._figures.plot import draw

    stem = out / f"figure-{figure.number}"
    parts = Parts(out / f"figure-{figure.number}-parts")
    if tune:
        parameters = _search(figure, parts, progress)
    else:
        parameters = tuning.stored(figure.number)["parameters"]
    curves = [
        curve
        for panel in figure.panels
        for curve in _curves(panel, parameters[panel.tuned_on.name], parts, progress)
    ]
    write_whole(stem.with_suffix(".csv"), _table(curves).encode())
    write_whole(stem.with_suffix(".json"), _settings(figure, curves).encode())
    write_whole(stem.with_suffix(".png"), draw(figure, curves))
    return curves


def _search(figure: Figure, parts: Parts, progress: Progress) -> dict[str, dict[str, Parameters]]:
    found = {}
    for panel in figure.panels:
        if panel.tuned_on.name not in found:
            found[panel.tuned_on.name] = _search_panel(panel, parts, progress)
    return found


def _search_panel(panel: Panel, parts: Parts, progress: Progress) -> dict[str, Parameters]:
    problem = panel.tuned_on
    build, found = cache(problem.build), {}
    total, done = len(panel.contenders) * tuning.TRIALS, 0

    def tried(count: int = 1) -> None:
        nonlocal done
        done += count
        progress(f"tuning on {problem.name}", done, total)

    def search(contender: Contender) -> Parameters:
        return tuning.search(contender, problem, build, tried)

    for contender in panel.contenders:
        budget = {"trials": tuning.TRIALS, "instances": problem.instances}
        key = {**_key(problem, contender), **budget, "start": dict(contender.start)}
        found[contender.label] = parts.get(key, partial(search, contender))
        tried(len(found) * tuning.TRIALS - done)
    return found


def _curves(
    panel: Panel, parameters: dict[str, Parameters], parts: Parts, progress: Progress
) -> list[Curve]:
    problem, total = panel.problem, panel.problem.instances * len(panel.contenders)
    rows: dict[str, list[Array]] = {contender.label: [] for contender in panel.contenders}
    built: dict[int, Any] = {}

    def run(contender: Contender, seed: int) -> list[float]:
        if seed not in built:
            built.clear()  # an instance can take a gigabyte
            built[seed] = problem.build(seed)
        residuals = contender.run(built[seed], parameters[contender.label], problem.steps, seed)
        return [float(value) for value in residuals if np.isfinite(value)]

    progress(problem.name, 0, total)
    for seed in range(problem.instances):
        for contender in panel.contenders:
            key = {**_key(problem, contender), "seed": seed, **parameters[contender.label]}
            residuals = np.array(parts.get(key, partial(run, contender, seed)))
            rows[contender.label].append(tuning.padded(residuals, len(problem.steps)))
            progress(problem.name, sum(map(len, rows.values())), total)
    return [
        Curve(problem.name, label, problem.steps, parameters[label], np.array(residuals))
        for label, residuals in rows.items()
    ]


def _key(problem: Problem, contender: Contender) -> dict[str, Any]:
    return {"problem": problem.name, "steps": str(problem.steps), "method": contender.label}


def _table(curves: list[Curve]) -> str:
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(["panel", "method", "step", "residual"])
    for curve in curves:
        for step, residual in zip(curve.steps, curve.mean.tolist(), strict=True):
            writer.writerow([curve.panel, curve.method, step, residual])
    return text.getvalue()


def _settings(figure: Figure, curves: list[Curve]) -> str:
    tuned_on = {panel.problem.name: panel.tuned_on.name for panel in figure.panels}
    settings = [
        {
            "panel": curve.panel,
            "method": curve.method,
            "parameters": curve.parameters,
            "tuned_on": tuned_on[curve.panel],
            "instances": len(curve.residuals),
            "diverged": curve.diverged,
        }
        for curve in curves
    ]
    record = {"format": FORMAT, "notes": list(figure.notes), "curves": settings}
    return json.dumps(record, indent=2) + "\n"
