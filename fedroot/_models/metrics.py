"""The measures of a model's quality, and how the clients' values make that of all rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Metric:
    heading: str
    # The metric raised to this power is a mean over the rows.
    power: int = 1


# A report shows the first of these that a run has.
METRICS = {
    "accuracy": Metric("accuracy"),
    "rmse": Metric("RMSE", power=2),
    "deviance": Metric("deviance per row"),
}


def pooled(scores: Sequence[Mapping[str, float]], rows: Sequence[int]) -> dict[str, float]:
    """Each metric over all rows, from its values on parts with so many rows."""
    overall = {}
    for name in (name for name in scores[0] if name in METRICS) if scores else ():
        power = METRICS[name].power
        mean = np.average([part[name] ** power for part in scores], weights=rows)
        overall[name] = float(mean ** (1 / power))
    return overall


def metric_sums(scores: Mapping[str, float], rows: int) -> dict[str, float]:
    """One part's metrics as sums over its rows, which can be added and masked.

    A model that has run away is noted under "overflows", so that the sums stay in range.
    """
    sums = {k: rows * float(np.power(scores[k], METRICS[k].power)) for k in METRICS if k in scores}
    sound = all(abs(value) < 2.0**80 for value in sums.values())
    sums = sums if sound else dict.fromkeys(sums, 0.0)
    return sums | {"rows": float(rows), "overflows": float(not sound)}


def metrics_of(sums: Mapping[str, float]) -> dict[str, float]:
    """The metrics over all rows, from the total of `metric_sums`."""
    if not sums.get("rows") or sums["overflows"]:
        return {}
    return {k: (sums[k] / sums["rows"]) ** (1 / METRICS[k].power) for k in METRICS if k in sums}
