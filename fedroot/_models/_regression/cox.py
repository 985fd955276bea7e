"""Cox's model, with baseline hazards that are each site's own or that the sites share.

With their own, the partial likelihood is a sum over the sites. With a shared one it is not, since
a risk set spans them. But let α_k be the log of the baseline hazard at the k-th pooled event time.
A row at risk then adds exp(α_k + xβ) − died·(α_k + xβ) to a loss that is a sum over rows, and whose
least value over α is Breslow's partial likelihood.
"""

from functools import cached_property
from typing import Any

import numpy as np

from fedroot._models._regression.base import Derivatives, Regression, Sums, gram
from fedroot._models._regression.losses import exp
from fedroot._models._regression.partial_likelihood import Efron, RiskSets
from fedroot._types import Array, Matrix, Operator


class Cox(Regression):
    """x is β, and then one unknown for each shared event time. y is 1 for an event."""

    ratio = "hazard ratio"

    @cached_property
    def events(self) -> Array:
        """The weight of the events at each shared time."""
        return np.array(self.regression.get("events", ()), dtype=float)

    def penalised(self) -> Array:
        return np.append(np.ones(self.features), np.zeros(len(self.events)))

    def parameters(self, x: Array) -> Array:
        return x[: self.features]

    def predict(self, solution: Array, X: Matrix) -> Any:
        """The hazard relative to that of a row with the training rows' mean features."""
        return exp(self.scores(solution, X))

    def metrics(self, solution: Array, X: Matrix, y: Any) -> dict[str, float]:
        """Minus twice the log partial likelihood per row, with risk sets of these rows alone."""
        fit = self.efron(X, y).log_likelihood(self.scores(solution, X))
        return {"deviance": 0.0 - 2 * fit / max(len(y), 1)}

    def efron(self, X: Matrix, y: Any) -> Efron:
        return Efron(self.design(X), y == 1, self.weights(X), X[:, -1], X[:, -2])

    def risk_sets(self, X: Matrix) -> RiskSets:
        return RiskSets(self.regression["event_times"], X[:, -1], X[:, -2])

    def loss_gradient(self, X: Matrix, y: Any, weight: float) -> Operator:
        return (_SharedBaseline if len(self.events) else _OwnBaseline)(self, X, y, weight)

    def first_sums(self, parameters: Array, X: Matrix, y: Any) -> dict[str, Array]:
        count = {"events": np.sum(y == 1)}
        if not len(self.events):
            return count
        sets, risks = self.risk_sets(X), self.weights(X) * self.predict(parameters, X)
        return count | {
            "risks": sets.at_risk(risks),
            "sums": sets.at_risk(risks[:, None] * self.design(X)),
        }

    def derivatives(self, parameters: Array, X: Matrix, y: Any, pooled: Sums) -> Derivatives:
        z = self.scores(parameters, X)
        if not len(self.events):
            return self.efron(X, y).derivatives(z)
        sets, design, died, weights = self.risk_sets(X), self.design(X), y == 1, self.weights(X)
        hazards, means = self.events / pooled["risks"], pooled["sums"] / pooled["risks"][:, None]
        risks, when = weights * exp(z), sets.last[died]
        expected = risks * sets.so_far(hazards)
        scores = risks[:, None] * sets.so_far(hazards[:, None] * means) - expected[:, None] * design
        scores[died] += weights[died, None] * (design[died] - means[when])
        fit = weights[died] @ (z[died] - np.log(pooled["risks"][when]))
        return Derivatives(float(fit), scores, gram(design, expected))

    def shared_information(self, pooled: Sums) -> Array | float:
        if not len(self.events):
            return 0.0
        return gram(pooled["sums"] / pooled["risks"][:, None], self.events)


class _CoxOperator:
    """The gradient of  weight · (the rows' loss / rows + (l2/2)‖β‖²)."""

    symmetric = monotone = True

    def __init__(self, model: Cox, X: Matrix, y: Any, weight: float) -> None:
        self.weight, self.dimension = weight, model.x0.size
        self._X, self._offsets = model.design(X), model.offsets(X)
        self._share, self._ridge = weight / len(y), weight * model.l2 * model.penalised()

    def _scores(self, x: Array) -> Array:
        return self._X @ x[: self._X.shape[1]] + self._offsets

    def _loss(self, x: Array) -> float:
        raise NotImplementedError

    def _gradient(self, x: Array) -> Array:
        raise NotImplementedError

    def _hessian(self, x: Array) -> Array:
        raise NotImplementedError

    def objective(self, x: Array) -> float:
        return self._share * self._loss(x) + float(self._ridge @ x**2) / 2

    def __call__(self, x: Array) -> Array:
        return self._share * self._gradient(x) + self._ridge * x

    def jacobian(self, x: Array) -> Array:
        return self._share * self._hessian(x) + np.diag(self._ridge)


class _OwnBaseline(_CoxOperator):
    def __init__(self, model: Cox, X: Matrix, y: Any, weight: float) -> None:
        super().__init__(model, X, y, weight)
        self._efron = model.efron(X, y)

    def _loss(self, x: Array) -> float:
        return -self._efron.log_likelihood(self._scores(x))

    def _gradient(self, x: Array) -> Array:
        return -self._efron.gradient(self._scores(x))

    def _hessian(self, x: Array) -> Array:
        return self._efron.derivatives(self._scores(x)).information


class _SharedBaseline(_CoxOperator):
    """α = start + units · x[features:]. So x = 0 is the fit without terms, and is well scaled."""

    def __init__(self, model: Cox, X: Matrix, y: Any, weight: float) -> None:
        super().__init__(model, X, y, weight)
        self._start = np.log(model.events / model.regression["at risk"])
        self._units = np.sqrt(model.events.sum() / model.events)
        self._sets, self._weights = model.risk_sets(X), model.weights(X)
        self._deaths = self._weights * (y == 1)
        self._events = self._sets.at_events(self._weights, y == 1)

    def _parts(self, x: Array) -> tuple[Array, Array, Array]:
        """α, each row's risk, and its expected number of events."""
        alpha = self._start + self._units * x[self._X.shape[1] :]
        risks = self._weights * exp(self._scores(x))
        return alpha, risks, risks * self._sets.so_far(exp(alpha))

    def _loss(self, x: Array) -> float:
        alpha, _, expected = self._parts(x)
        return float(expected.sum() - self._deaths @ self._scores(x) - self._events @ alpha)

    def _gradient(self, x: Array) -> Array:
        alpha, risks, expected = self._parts(x)
        by_time = exp(alpha) * self._sets.at_risk(risks) - self._events
        return np.append((expected - self._deaths) @ self._X, self._units * by_time)

    def _hessian(self, x: Array) -> Array:
        alpha, risks, expected = self._parts(x)
        hazards, sets = exp(alpha) * self._units, self._sets
        mixed = hazards[:, None] * sets.at_risk(risks[:, None] * self._X)
        by_time = np.diag(hazards * self._units * sets.at_risk(risks))
        return np.block([[gram(self._X, expected), mixed.T], [mixed, by_time]])
