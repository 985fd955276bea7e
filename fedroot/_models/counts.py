"""Counts and positive amounts on all of a table's columns, without a formula."""

from typing import Any, ClassVar

from fedroot._models._regression import GammaLoss, PoissonLoss, exp
from fedroot._models.linear import LinearBase
from fedroot._types import Array, Matrix, Operator
from fedroot.problems import LinearModel


class PoissonModel(LinearBase):
    loss: ClassVar[Any] = PoissonLoss()

    def operator(self, X: Matrix, y: Any, weight: float) -> Operator:
        return LinearModel(X, y, loss=self.loss, l2=self.l2, weight=weight)

    def predict(self, solution: Array, X: Matrix) -> Any:
        return exp(self.scores(solution, X))


class GammaModel(PoissonModel):
    loss = GammaLoss()
