"""Any linear model, fitted for the site where it does worst."""

from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot._models.base import Model, build
from fedroot._models.catalogue import default_problem
from fedroot._types import Array, Matrix, Operator
from fedroot.problems import WorstSite
from fedroot.resolvents import Product


class WorstSiteModel(Model):
    """x is that of the plain model and then the worst loss, which the solution leaves out."""

    def __init__(self, *, problem: Any, settings: dict[str, Any], **options: Any) -> None:
        super().__init__(problem=problem, settings={}, **options)
        loss = problem.name.partition(":")[2] or default_problem(self.classes)
        self._plain = plain = build(loss, settings=settings, **options)
        self.settings, self.x0 = plain.settings, np.append(plain.x0, 0.0)
        self.resolvent = plain.resolvent and Product((slice(-1), plain.resolvent))

    def operator(self, X: Matrix, y: Any, weight: float) -> Operator:
        raise InputError(f"{self.problem.name} compares sites, so it needs to know their number.")

    def site_operator(self, X: Matrix, y: Any, weight: float, sites: int) -> Operator:
        return WorstSite(self._plain.operator(X, y, 1.0), sites)

    def solution(self, x: Array) -> Array:
        return self._plain.solution(x[:-1])

    def predict(self, solution: Array, X: Matrix) -> Any:
        return self._plain.predict(solution, X)

    def probabilities(self, solution: Array, X: Matrix) -> Array | None:
        return self._plain.probabilities(solution, X)

    def metrics(self, solution: Array, X: Matrix, y: Any) -> dict[str, float]:
        return self._plain.metrics(solution, X, y)
