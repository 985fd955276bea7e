"""What every model does: from rows to operators, and from a solution to predictions."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any, ClassVar

import numpy as np

from fedroot._errors import InputError
from fedroot._models.catalogue import Problem, declared, default_problem
from fedroot._types import Array, Matrix, Operator, Resolvent


class Model:
    """X has no bias column, and y holds class indexes from 0, or the target of a regression."""

    # What `--set model.NAME=VALUE` may change.
    defaults: ClassVar[dict[str, Any]] = {}
    x0: Array
    resolvent: Resolvent | None

    def __init__(
        self,
        *,
        problem: Problem,
        features: int,
        classes: int,
        l1: float,
        l2: float,
        seed: int,
        settings: Mapping[str, Any],
    ) -> None:
        if not problem.fits(classes):
            found = f"{classes} class{'es' * (classes > 1)}" if classes else "continuous values"
            remedy = "it needs two at least" if classes == 1 else f"use {default_problem(classes)}"
            raise InputError(
                f"The problem {problem.name} does not fit a target with {found}: {remedy}."
            )
        for name, strength in (("l1", l1), ("l2", l2)):
            if not 0 <= strength < float("inf"):
                raise InputError(f"{name} must be finite and at least 0, not {strength}.")
        if unknown := sorted(set(settings) - set(self.defaults)):
            known = ", ".join(self.defaults) or "none"
            raise InputError(f"{problem.name} has no setting {unknown[0]!r}. It has: {known}.")
        self.problem, self.features, self.classes = problem, features, classes
        self.l1, self.l2, self.seed = l1, l2, seed
        self.settings = {**self.defaults, **settings}

    def operator(self, X: Matrix, y: Any, weight: float) -> Operator:
        """One client's operator. It holds l2, and the resolvent holds l1."""
        raise NotImplementedError

    def site_operator(self, X: Matrix, y: Any, weight: float, sites: int) -> Operator:
        """The same, in a federation of so many sites. Few models need to know that."""
        return self.operator(X, y, weight)

    def solution(self, x: Array) -> Array:
        """The array that a run saves, and that the methods below take."""
        return np.array(x, dtype=float)

    def predict(self, solution: Array, X: Matrix) -> Any:
        """Class indexes, or values."""
        raise NotImplementedError

    def probabilities(self, solution: Array, X: Matrix) -> Array | None:
        """One row per row of X and one column per class, if the model has probabilities."""
        return None

    def metrics(self, solution: Array, X: Matrix, y: Any) -> dict[str, float]:
        """How good the predictions are, under names that `METRICS` lists."""
        predicted = self.predict(solution, X)
        if self.classes:
            return {"accuracy": float(np.mean(predicted == y))}
        return {"rmse": float(np.sqrt(np.mean(np.square(predicted - y))))}


def build(problem: str, *, settings: Mapping[str, Any] | None = None, **options: Any) -> Model:
    """The model for data with so many `features` and `classes` (0 for a regression).

    For a formula, `regression` is among the options: see `FormulaPreparation.model_options`.
    """
    declaration = declared(problem)
    path = f"_regression.{declaration.regression}" if "regression" in options else declaration.model
    module, _, name = str(path).rpartition(".")
    model = getattr(import_module(f"fedroot._models.{module}"), name)
    return model(problem=declaration, settings=dict(settings or {}), **options)
