"""A second look at a small residual, in the metric in which a linear model's columns are alike.

A column of huge numbers rules the plain residual. That can fall to rounding error while the other
weights, or the column's own, are still far off.
"""

import numpy as np

from fedroot._linearised import Metric
from fedroot._types import Array
from fedroot._wire import Evaluate, read_total
from fedroot.strategies import Driver, metric_of

# The two residuals are different norms, so the second gets some room. Nor is it asked to fall
# below what rounding x to double precision can cost, beside a column like a time stamp.
_ROOM, _FLOOR = 10.0, 1e-6


class Confirmation:
    """Like scoring, its exchanges are outside the byte counts."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._start: tuple[Metric, float] | None = None
        self._last: tuple[Array, float] | None = None

    def doubt(self, x: Array, tol: float) -> str:
        """Why x is not the answer to within `tol` after all, or "" if it is."""
        traits = self._driver.traits
        if not traits.outputs or traits.set_valued or np.array_equal(x, self._driver.x0):
            return ""
        if self._last is None or not np.array_equal(self._last[0], x):
            sent = self._driver.exchanges.transport
            counted = sent.bytes_up, sent.bytes_down
            try:
                self._last = x.copy(), self._relative(x)
            finally:
                sent.bytes_up, sent.bytes_down = counted
        if not (residual := self._last[1]) > max(_ROOM * tol, _FLOOR):
            return ""
        return (
            "The residual is small only because some columns are huge: with the columns centred "
            f"and scaled it is {residual:.1e}, so this is not the answer yet. Run more rounds, or "
            "scale the columns."
        )

    def _relative(self, x: Array) -> float:
        if self._start is None:
            metric = metric_of(self._driver.rule, self._driver.federation)
            # A warm start would leave too small a unit.
            x0 = self._driver.x0
            starts = [x0, np.zeros_like(x0)] if x0.any() else [x0]
            self._start = metric, max(self._residual(metric, start) for start in starts)
        metric, unit = self._start
        return self._residual(metric, x) / unit if unit else 0.0

    def _residual(self, metric: Metric, x: Array) -> float:
        """‖z − J(z − PᵀGx, 1)‖, where x = Pz."""
        federation, request = self._driver.federation, Evaluate(x=x.ravel())
        total = read_total(request, *self._driver.exchanges.ask_all(request, "evaluate"))
        value = metric.pull(total.value / federation.n)
        if federation.has_resolvent:
            z = metric.to_z(x.ravel())
            image = metric.resolvent(federation.resolvent, x.size)(z - value, 1.0)
            value = np.where(image == z - value, value, z - image)
        return float(np.linalg.norm(value))
