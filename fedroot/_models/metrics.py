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
}


def pooled(scores: Sequence[Mapping[str, float]], rows: Sequence[int]) -> dict[str, float]:
    """Each metric over all rows, from its values on parts with so many rows."""
    overall = {}
    for name in (name for name in scores[0] if name in METRICS) if scores else ():
        power = METRICS[name].power
        mean = np.average([part[name] ** power for part in scores], weights=rows)
        overall[name] = float(mean ** (1 / power))
    return overall
