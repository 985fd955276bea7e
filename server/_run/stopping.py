"""Whether a run has converged, fallen short or blown up, and what to tell the user then."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fedroot._errors import DivergedError, OperatorError
from fedroot.server._run.scoring import Scorer, Scores
from fedroot.strategies import Driver

# A run has blown up once its residual has grown by this factor.
_DIVERGED_RESIDUAL = 1e10
# A loss with bounded slope keeps its residual small however far x flies. Such a run has blown up
# if it ends far from a root, with its objective grown by this factor.
_DIVERGED_OBJECTIVE = 1e6
_ROUNDING = 1e-14
# Rounding can hold a residual as high as this. It shows in that the residual no longer falls.
_ROUNDING_FLOOR = 1e-12
# Without a tolerance, a run that ends above this says so. An SVM's objective is off by about its
# certificate, and a smooth one by about the square of its residual.
_FAR_RESIDUAL, _FAR_CERTIFICATE = 1e-2, 1e-3
# An x0 outside T's domain flatters a run if that alone raises its residual by this factor.
_INFEASIBLE = 100.0


@dataclass(frozen=True)
class Stopping:
    """The tests that end a run, on the scale that its start gave."""

    unit: float  # Residuals are relative to this.
    size: float  # The mean of ‖G_i x0‖.
    objective: float
    strictness: float  # Tolerances are multiplied by this.

    @classmethod
    def at_start(cls, driver: Driver, scorer: Scorer, scores: Scores) -> "Stopping":
        first, size = scores["residual"], scores["size"]
        # If x0 is a root already, its residual is only rounding error and no unit to measure in.
        unit = first if first > _ROUNDING * size else size or 1.0
        return cls(unit, size, scores["objective"], _strictness(driver, scorer, first))

    def snapshot(self) -> Scores:
        return {
            "unit": self.unit,
            "size": self.size,
            "objective": self.objective,
            "strictness": self.strictness,
        }

    def reached(self, row: Scores, tol: float) -> bool:
        return row["residual"] <= tol * self.strictness

    def exact(self, history: Sequence[Scores], cycle: int) -> bool:
        """Whether only rounding error is left. In `cycle` rounds every client has had a turn."""
        last, earlier = history[-1], history[: -2 * cycle]
        if self.reached(last, _ROUNDING):
            return True
        if not self.reached(last, _ROUNDING_FLOOR):
            return False
        return any(row["residual"] < 2 * last["residual"] for row in earlier)

    def agree(self, driver: Driver, one: Scores, other: Scores) -> bool:
        """Whether two scorings of a point differ by no more than another machine's would."""
        slack = 1e-4 if driver.traits.dtype == "float32" else 1e-9
        scales = {"residual": max(1.0, self.size / self.unit), "objective": abs(self.objective)}
        return not any(
            abs(one.get(key, math.nan) - other.get(key, math.nan))
            > slack * (scale + abs(one.get(key, 0.0)))
            for key, scale in scales.items()
        )

    def rise(self, driver: Driver, row: Scores) -> str:
        """A warning if a loss ends above its start. A game's value may well do that."""
        first, last = self.objective, row["objective"]
        constrained = driver.strategy.options["resolvent"] is not None
        # From an x0 outside T's domain the loss has to rise.
        if not driver.traits.symmetric or (constrained and row["residual"] < _FAR_RESIDUAL):
            return ""
        if not last - first > 1e-6 * abs(first):
            return ""
        return (
            f"The loss ended at {last:.6g}, above its start at {first:.6g}, so the run made the "
            f"answer worse. {remedy(driver)}."
        )

    def check_growth(self, scores: Scores, last: bool) -> None:
        residual, objective = scores["residual"], scores["objective"]
        if not residual < _DIVERGED_RESIDUAL * max(1, self.size / self.unit):
            raise DivergedError(f"the residual reached {residual:.1e}")
        limit = _DIVERGED_OBJECTIVE * (1 + abs(self.objective))
        if last and residual > _FAR_RESIDUAL and limit < objective < math.inf:
            raise DivergedError(f"the objective reached {objective:.1e}")

    def shortfall(self, driver: Driver, row: Scores, tol: float | None) -> str:
        """A warning if the last round leaves x short of the answer."""
        if rise := self.rise(driver, row):
            return rise
        traits, residual = driver.traits, row["residual"]
        limit = _FAR_CERTIFICATE if traits.set_valued else _FAR_RESIDUAL
        finding = "so this is not the answer yet"
        if tol is not None:
            limit, finding = tol, f"above tol={tol:g}" if residual > tol else finding
        elif traits.symmetric and traits.rows and not traits.monotone:
            limit = math.inf  # A network is not trained to a small residual.
        if not row["round"] or self.reached(row, limit):
            return ""
        if math.isnan(residual):
            return "The last point could not be scored, so it may not be the answer."
        advice = "Run more rounds" + ("" if traits.set_valued else ", or try another strategy")
        if residual > 10 and not traits.set_valued:
            finding, advice = "far above its start", remedy(driver)
        kind = driver.residual_kind
        return f"The {kind} is {residual:.1e} after round {row['round']}, {finding}. {advice}."


def _strictness(driver: Driver, scorer: Scorer, first: float) -> float:
    """The nearest feasible point's residual over x0's, if far below 1.

    The first projection could otherwise meet a tolerance, wherever it lands.
    """
    x0 = driver.x0
    # G need not be finite on the edge of the domain, nor T's resolvent at so short a step.
    with suppress(OperatorError), np.errstate(all="ignore"):
        nearest = driver.federation.resolvent(x0.ravel(), 1e-30).reshape(x0.shape)
        if not driver.traits.set_valued and np.linalg.norm(nearest - x0) > first / 2:
            feasible = scorer(driver, nearest)["residual"]
            if _ROUNDING * np.linalg.norm(nearest) < feasible < first / _INFEASIBLE:
                return feasible / first
    return 1.0


def remedy(driver: Driver) -> str:
    """What to change in a run that blows up."""
    strategy = driver.strategy
    if not strategy.step_parameter:
        jacobians = ", and that the Jacobians are right" if driver.traits.jacobian else ""
        return f"Check that the problem has a solution{jacobians}"
    value = driver.rule.parameters().get(strategy.step_parameter)
    now = f" (now {value:.3g})" if isinstance(value, (int, float)) else ""
    # Resolvents need each G_i to be monotone, and FedOG asks that only of their mean.
    doubtful = strategy.takes_set_valued and not driver.traits.monotone
    other = ", or try FedOG if an operator is not monotone" if doubtful else ""
    return f"Lower {strategy.step_parameter}{now}{other}"
