"""The questions from which standard errors come, and those that show an answer to be infinite."""

from fedroot._types import Array
from fedroot.messages import Query, Reply


class FitSums(Reply):
    sums: dict[str, Array]  # The rows, the sites that have any, and the model's `first_sums`.


class SumFit(Query[FitSums]):
    parameters: Array


class Information(Reply):
    log_likelihood: float
    gradient: Array
    information: Array
    variability: Array | None  # Σ s sᵀ over the scores s of the rows, or of the sites.


class SumInformation(Query[Information]):
    parameters: Array
    pooled: dict[str, Array]  # The totals of `SumFit`, and the dispersion.
    errors: str  # "model", "robust" or "cluster"

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        size = self.parameters.size
        return {"gradient": (size,), "information": (size, size), "variability": (size, size)}


class Curvatures(Reply):
    at_start: Array
    at_end: Array


class SumCurvatures(Query[Curvatures]):
    """The Hessian at 0 and at x."""

    x: Array

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(("at_start", "at_end"), (dimension, dimension))


class Rises(Reply):
    rises: Array


class ProbeRays(Query[Rises]):
    """By how much the objective grows from x to x + step, for each row of `steps`."""

    x: Array
    steps: Array

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        return {"rises": (len(self.steps),)}


class RankCounts(Reply):
    counts: Array


class RankHeldOut(Query[RankCounts]):
    """The held-out rows of each of two classes, in bins of their predicted odds, for the AUC."""

    x: Array
    bins: int

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        return {"counts": (2, self.bins)}
