"""A fitted formula: its table of coefficients, and the figures that go with it."""

import io
import math
from dataclasses import dataclass, field
from typing import Any

from fedroot._types import Array
from fedroot.data import write_rows

COLUMNS = ("term", "estimate", "std_error", "statistic", "p_value", "ci_low", "ci_high")


@dataclass(frozen=True)
class Fit:
    """`table` has a row of `COLUMNS` for each term, with NaN for what does not exist."""

    formula: str
    problem: str
    table: list[list[Any]]
    ratio: str | None  # What exp(estimate) is called.
    errors: str | None  # "model", "robust" or "cluster", or None for a penalised fit.
    freedom: int | None  # Of the t distribution, or None where the normal one is used.
    statistics: dict[str, float]
    remarks: list[str]  # How the figures were made.
    warnings: list[str]
    covariance: Array | None = field(default=None, repr=False)
    separated: bool = False  # Whether some term has no finite estimate.

    def cells(self, blank: Any) -> list[list[Any]]:
        return [
            [term, *(blank if math.isnan(v) else v for v in rest)] for term, *rest in self.table
        ]

    def to_csv(self) -> str:
        text = io.StringIO()
        write_rows(text, [COLUMNS, *self.cells("")])
        return text.getvalue()

    def to_json(self) -> dict[str, Any]:
        plain = {name: value for name, value in vars(self).items() if name != "covariance"}
        return plain | {"table": [dict(zip(COLUMNS, row, strict=True)) for row in self.cells(None)]}
