"""What the models of a formula share.

Their X has the features, then each row's offset and weight, and for Cox's model its time and
stratum. The features leave out a reference level, so each weight has one right value.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fedroot._models.base import Model
from fedroot._types import Array, Matrix, Operator
from fedroot.resolvents import L1

Sums = Mapping[str, Array]


@dataclass(frozen=True)
class Derivatives:
    """Of the log-likelihood of some rows at dispersion 1, by the model's `parameters`."""

    log_likelihood: float  # This one is at the pooled dispersion.
    scores: Array  # Each row's gradient.
    information: Array  # Minus the Hessian, less what `shared_information` takes off.
    expected: Array | None = None  # Its expectation, where that is another matrix.


class Regression(Model):
    # What exp(coefficient) is called, and whether the dispersion is estimated.
    ratio: ClassVar[str | None] = None
    dispersed: ClassVar[bool] = False

    def __init__(self, *, regression: Mapping[str, Any], **options: Any) -> None:
        super().__init__(**options)
        self.regression, self.intercept = regression, bool(regression["intercept"])
        strengths = self.l1 * self.penalised()
        self.x0 = np.zeros(strengths.size)
        self.resolvent = L1(strengths.ravel()) if self.l1 else None

    def penalised(self) -> Array:
        """1 for each weight that the penalties apply to and else 0, in the solution's shape."""
        return np.append(np.ones(self.features), np.zeros(int(self.intercept)))

    def solution(self, x: Array) -> Array:
        return np.array(x, dtype=float).reshape(self.penalised().shape)

    def parameters(self, x: Array) -> Array:
        """The part of x that inference is about. It is linear in x."""
        return np.ravel(x)

    def design(self, X: Matrix) -> Array:
        """The features, and ones for the intercept."""
        return np.column_stack([X[:, : self.features], np.ones((len(X), int(self.intercept)))])

    def offsets(self, X: Matrix) -> Array:
        return X[:, self.features]

    def weights(self, X: Matrix) -> Array:
        return X[:, self.features + 1]

    def scores(self, solution: Array, X: Matrix) -> Array:
        """The linear predictor."""
        return self.design(X) @ self.parameters(solution) + self.offsets(X)

    def metrics(self, solution: Array, X: Matrix, y: Any) -> dict[str, float]:
        """A site where no row is left gives the same names as the others."""
        if len(y):
            return super().metrics(solution, X, y)
        return {"accuracy" if self.classes else "rmse": 0.0}

    def operator(self, X: Matrix, y: Any, weight: float) -> Operator:
        """It carries its `sample`, from which the client answers the questions of inference."""
        operator: Any = self.loss_gradient(X, y, weight) if len(y) else _NoRows()
        operator.sample = Sample(self, X, y)
        return operator

    def loss_gradient(self, X: Matrix, y: Any, weight: float) -> Operator:
        raise NotImplementedError

    def linear_arguments(self, X: Matrix, weight: float) -> dict[str, Any]:
        """The arguments of a `LinearModel`. With no feature, the ones are the only column."""
        weights, plain = self.weights(X), not self.features
        return {
            "X": self.design(X) if plain else np.ascontiguousarray(X[:, : self.features]),
            "bias": self.intercept and not plain,
            "l2": 0.0 if plain else self.l2,
            "weight": weight,
            "sample_weight": None if (weights == 1).all() else weights,
        }

    def first_sums(self, parameters: Array, X: Matrix, y: Any) -> dict[str, Array]:
        """Sums whose totals `derivatives` needs, such as the deviance."""
        raise NotImplementedError

    def derivatives(self, parameters: Array, X: Matrix, y: Any, pooled: Sums) -> Derivatives:
        """`pooled` has the totals of `first_sums`, and the "dispersion"."""
        raise NotImplementedError

    def shared_information(self, pooled: Sums) -> Array | float:
        """The part of the information that no site can work out, to be subtracted."""
        return 0.0


@dataclass(frozen=True)
class Sample:
    """A site's training rows with their model."""

    model: Regression
    X: Matrix
    y: Any


class _NoRows:
    """The operator of a site where no row is left. It adds nothing to any sum."""

    symmetric = monotone = True

    def __call__(self, x: Array) -> Array:
        return np.zeros_like(x)

    def objective(self, x: Array) -> float:
        return 0.0

    def jacobian(self, x: Array) -> Array:
        return np.zeros((x.size, x.size))

    def resolvent(self, v: Array, step: float) -> Array:
        return v


def gram(X: Array, weights: Array) -> Array:
    return X.T @ (weights[:, None] * X)
