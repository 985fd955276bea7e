"""Generalised linear models. A row's weight divides its variance, as in R's `glm`."""

from typing import Any, ClassVar

import numpy as np

from fedroot._models._regression.base import Derivatives, Regression, Sums, gram
from fedroot._models._regression.losses import GammaLoss, PoissonLoss, exp
from fedroot._types import Array, Matrix, Operator
from fedroot.problems import LinearModel, LogisticLoss, Softmax, SquaredLoss, sigmoid, softmax


class GLM(Regression):
    """The `loss` of a row is half its deviance."""

    loss: ClassVar[Any]

    def mean(self, z: Array) -> Array:
        raise NotImplementedError

    def log_likelihoods(self, losses: Array, y: Array, weights: Array, dispersion: float) -> Array:
        raise NotImplementedError

    def fisher_weights(self, z: Array, y: Array) -> Array:
        """The expectation of the loss's second derivative."""
        return self.loss.second_derivative(z, y)

    def loss_gradient(self, X: Matrix, y: Any, weight: float) -> Operator:
        arguments = self.linear_arguments(X, weight)
        return LinearModel(y=y, loss=self.loss, offset=self.offsets(X), **arguments)

    def predict(self, solution: Array, X: Matrix) -> Any:
        return self.mean(self.scores(solution, X))

    def _rows(self, parameters: Array, X: Matrix, y: Any) -> tuple[Array, Array, Array]:
        targets = self.loss.targets(np.asarray(y, dtype=float)) if len(y) else np.zeros(0)
        return self.scores(parameters, X), targets, self.weights(X)

    def first_sums(self, parameters: Array, X: Matrix, y: Any) -> dict[str, Array]:
        z, y, weights = self._rows(parameters, X, y)
        sums = {"deviance": 2 * weights @ self.loss.value(z, y)}
        pearson = weights @ (self.loss.derivative(z, y) ** 2 / self.fisher_weights(z, y))
        return sums if self.classes else sums | {"pearson": pearson}

    def derivatives(self, parameters: Array, X: Matrix, y: Any, pooled: Sums) -> Derivatives:
        (z, y, weights), design = self._rows(parameters, X, y), self.design(X)
        terms = self.log_likelihoods(self.loss.value(z, y), y, weights, pooled["dispersion"].item())
        observed, expected = self.loss.second_derivative(z, y), self.fisher_weights(z, y)
        return Derivatives(
            float(terms.sum()),
            design * -(weights * self.loss.derivative(z, y))[:, None],
            gram(design, weights * observed),
            gram(design, weights * expected) if isinstance(self.loss, GammaLoss) else None,
        )


class Gaussian(GLM):
    loss, dispersed = SquaredLoss(), True

    def mean(self, z: Array) -> Array:
        return z

    def derivatives(self, parameters: Array, X: Matrix, y: Any, pooled: Sums) -> Derivatives:
        """The likelihood is at its largest, where the variance is divided by all rows."""
        variance = np.maximum(pooled["deviance"] / pooled["rows"], 1e-300)
        return super().derivatives(parameters, X, y, {"dispersion": variance})

    def log_likelihoods(self, losses: Array, y: Array, weights: Array, dispersion: float) -> Array:
        return np.log(weights / (2 * np.pi * dispersion)) / 2 - weights * losses / dispersion


class Binomial(GLM):
    loss, ratio = LogisticLoss(), "odds ratio"

    def predict(self, solution: Array, X: Matrix) -> Any:
        return (self.scores(solution, X) > 0).astype(int)

    def probabilities(self, solution: Array, X: Matrix) -> Array:
        return sigmoid(np.outer(self.scores(solution, X), [-1, 1]))

    def log_likelihoods(self, losses: Array, y: Array, weights: Array, dispersion: float) -> Array:
        return -weights * losses


class Poisson(GLM):
    loss, ratio = PoissonLoss(), "rate ratio"

    def mean(self, z: Array) -> Array:
        return exp(z)

    def log_likelihoods(self, losses: Array, y: Array, weights: Array, dispersion: float) -> Array:
        from scipy.special import gammaln, xlogy

        return weights * (xlogy(y, y) - y - gammaln(y + 1) - losses)


class Gamma(GLM):
    loss, ratio, dispersed = GammaLoss(), "mean ratio", True

    def mean(self, z: Array) -> Array:
        return exp(z)

    def fisher_weights(self, z: Array, y: Array) -> Array:
        return np.ones_like(z)

    def log_likelihoods(self, losses: Array, y: Array, weights: Array, dispersion: float) -> Array:
        from scipy.special import gammaln

        shape = weights / max(dispersion, 1e-100)
        return shape * (np.log(shape) - 1 - losses) - np.log(y) - gammaln(shape)


class Multinomial(Regression):
    """The solution has a row for each class, and the parameters are their excess over the first."""

    ratio = "odds ratio"

    def penalised(self) -> Array:
        return np.tile(super().penalised(), (self.classes, 1))

    def parameters(self, x: Array) -> Array:
        solution = self.solution(x)
        return np.ravel(solution[1:] - solution[0])

    def loss_gradient(self, X: Matrix, y: Any, weight: float) -> Operator:
        return Softmax(y=y, classes=self.classes, **self.linear_arguments(X, weight))

    def predict(self, solution: Array, X: Matrix) -> Any:
        return self.probabilities(solution, X).argmax(axis=1)

    def probabilities(self, solution: Array, X: Matrix) -> Array:
        return softmax(solution @ self.design(X).T).T

    def _log_chances(self, parameters: Array, X: Matrix) -> Array:
        from scipy.special import log_softmax

        scores = self.design(X) @ parameters.reshape(self.classes - 1, -1).T
        return log_softmax(np.column_stack([np.zeros(len(X)), scores]), axis=1)

    def first_sums(self, parameters: Array, X: Matrix, y: Any) -> dict[str, Array]:
        own = self._log_chances(parameters, X)[np.arange(len(y)), y.astype(int)]
        return {"deviance": -2 * self.weights(X) @ own}

    def derivatives(self, parameters: Array, X: Matrix, y: Any, pooled: Sums) -> Derivatives:
        design, weights, others = self.design(X), self.weights(X), range(self.classes - 1)
        p = np.exp(self._log_chances(parameters, X))[:, 1:]
        blocks = [
            [gram(design, weights * p[:, k] * ((j == k) - p[:, j])) for j in others] for k in others
        ]
        return Derivatives(
            -float(self.first_sums(parameters, X, y)["deviance"]) / 2,
            np.hstack([design * (weights * ((y == k + 1) - p[:, k]))[:, None] for k in others]),
            np.block(blocks),
        )
