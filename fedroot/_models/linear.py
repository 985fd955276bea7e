"""Linear models, with the bias last and free of both penalties."""

from typing import Any, ClassVar

import numpy as np

from fedroot._models.base import Model
from fedroot._types import Array, Matrix, Operator
from fedroot.problems import (
    SVM,
    HuberLoss,
    LeastSquares,
    LinearModel,
    Logistic,
    PinballLoss,
    Softmax,
    sigmoid,
    softmax,
)
from fedroot.resolvents import L1


class LinearBase(Model):
    """What the linear models share. The score is the prediction, or its sign picks the class."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        strengths = np.full(self.shape(), float(self.l1))
        strengths[..., -1] = 0
        self.x0 = np.zeros(strengths.size)
        self.resolvent = L1(strengths.ravel()) if self.l1 else None

    def shape(self) -> tuple[int, ...]:
        return (self.features + 1,)

    def solution(self, x: Array) -> Array:
        return np.array(x, dtype=float).reshape(self.shape())

    def scores(self, solution: Array, X: Matrix) -> Array:
        return np.asarray(X @ solution[..., :-1].T) + solution[..., -1]

    def predict(self, solution: Array, X: Matrix) -> Any:
        scores = self.scores(solution, X)
        return (scores > 0).astype(int) if self.classes else scores


class LogisticModel(LinearBase):
    def operator(self, X: Matrix, y: Any, weight: float) -> Operator:
        return Logistic(X, y, l2=self.l2, weight=weight)

    def probabilities(self, solution: Array, X: Matrix) -> Array:
        return sigmoid(np.outer(self.scores(solution, X), [-1, 1]))


class SVMModel(LinearBase):
    def operator(self, X: Matrix, y: Any, weight: float) -> Operator:
        return SVM(X, y, l2=self.l2, weight=weight)


class SoftmaxModel(LinearBase):
    def shape(self) -> tuple[int, ...]:
        return (self.classes, self.features + 1)

    def operator(self, X: Matrix, y: Any, weight: float) -> Operator:
        return Softmax(X, y, classes=self.classes, l2=self.l2, weight=weight)

    def solution(self, x: Array) -> Array:
        """Only the biases' differences matter, so they are shifted to sum to zero."""
        solution = super().solution(x)
        solution[:, -1] -= solution[:, -1].mean()
        return solution

    def predict(self, solution: Array, X: Matrix) -> Any:
        return self.scores(solution, X).argmax(axis=1)

    def probabilities(self, solution: Array, X: Matrix) -> Array:
        return softmax(self.scores(solution, X).T).T


class LeastSquaresModel(LinearBase):
    def operator(self, X: Matrix, y: Any, weight: float) -> Operator:
        return LeastSquares(X, y, l2=self.l2, weight=weight)


class HuberModel(LinearBase):
    defaults: ClassVar[dict[str, Any]] = {"delta": 1.35}

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._loss = HuberLoss(self.settings["delta"])

    def operator(self, X: Matrix, y: Any, weight: float) -> Operator:
        return LinearModel(X, y, loss=self._loss, l2=self.l2, weight=weight)


class QuantileModel(LinearBase):
    defaults: ClassVar[dict[str, Any]] = {"quantile": 0.5}

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._loss = PinballLoss(self.settings["quantile"])

    def operator(self, X: Matrix, y: Any, weight: float) -> Operator:
        return LinearModel(X, y, loss=self._loss, l2=self.l2, weight=weight)
