"""scikit-learn estimators that fit a linear model across simulated clients.

Both minimise  mean loss + l1·‖w‖₁ + (l2/2)·‖w‖²  with a free intercept. The answer is that of the
pooled rows, however they are grouped. Features are neither scaled nor filled.
"""

import warnings
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import log_softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from fedroot import _checks, _models
from fedroot._errors import FedrootError, InputError
from fedroot.data import DataSpec, named_partition
from fedroot.server import RunOptions, solve

__all__ = ["FederatedClassifier", "FederatedRegressor"]


class _Federated(BaseEstimator):
    """The options and the fit that both estimators share."""

    # With metadata routing, groups reach `fit` unasked, as they reach GroupKFold.
    __metadata_request__fit: ClassVar = {"groups": True}

    def __init__(
        self,
        *,
        l1: float = 0.0,
        l2: float | None = None,
        strategy: str = "auto",
        strategy_params: dict[str, Any] | None = None,
        clients: int | None = None,
        fraction_train: float = 1.0,
        rounds: int = 200,
        tol: float | None = 1e-8,
        engine: str = "local",
        random_state: Any = 0,
    ) -> None:
        self.l1 = l1
        self.l2 = l2
        self.strategy = strategy
        self.strategy_params = strategy_params
        self.clients = clients
        self.fraction_train = fraction_train
        self.rounds = rounds
        self.tol = tol
        self.engine = engine
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _validate(self, X: Any, y: Any = "no_validation", **options: Any) -> Any:
        return validate_data(self, X, y, accept_sparse="csr", dtype=float, **options)

    def _solve(self, problem: str, X: Any, y: Any, groups: Any, classes: int) -> Any:
        """The weights, with the intercept last."""
        if not isinstance(self.strategy, str):
            raise InputError(
                "strategy must be a name, such as 'fedog'. Give its parameters as strategy_params."
            )
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31 - 1)
        clients = None if self.clients is None else _checks.whole("clients", self.clients, least=1)
        options = RunOptions(
            DataSpec("", clients=clients, seed=_checks.whole("random_state", seed, least=0)),
            strategy=self.strategy,
            parameters=dict(self.strategy_params or {}),
            l1=_checks.number("l1", self.l1, least=0),
            l2=_checks.optional("l2", self.l2, least=0),
            fraction=_checks.number("fraction_train", self.fraction_train, above=0, most=1),
            seed=int(seed),
        )
        parts = _split(y, groups, options.data)
        # The free intercept takes up any shift. Left in, a large offset would make up nearly all
        # of the first residual, and the relative `tol` would be met far from the answer.
        X, centres = _centred(X)
        level = 0.0 if classes else y.mean()
        y = y if classes else y - level
        model = _models.build(
            **options.model_arguments(len(y), problem=problem, features=X.shape[1], classes=classes)
        )
        result = solve(
            [model.operator(X[i], y[i], len(parts) * len(i) / len(y)) for i in parts],
            model.x0,
            options.make_strategy(model.resolvent),
            rounds=self.rounds,
            tol=self.tol,
            engine=self.engine,
        )
        if result.status == "interrupted":  # A search around this fit has to end too.
            raise KeyboardInterrupt
        if result.status not in ("converged", "finished"):
            raise FedrootError(f"The fit is {result.status}. {result.message}")
        if result.status == "finished" and self.tol is not None:
            warnings.warn(
                f"The residual is {result.history[-1]['residual']:.1e} after {self.rounds} rounds, "
                f"above tol={self.tol:g}. Raise rounds, or scale the features.",
                ConvergenceWarning,
                stacklevel=3,
            )
        self.result_, self.n_iter_ = result, len(result.cohorts)
        solution = model.solution(result.x).copy()
        solution[..., -1] += level - solution[..., :-1] @ centres
        if classes > 2:  # only the intercepts' differences matter; scikit-learn's sum to 0
            solution[:, -1] -= solution[:, -1].mean()
        return solution

    def _scores(self, X: Any) -> Any:
        check_is_fitted(self)
        return self._validate(X, reset=False) @ self.coef_.T + self.intercept_


def _centred(X: Any) -> tuple[Any, Any]:
    """A centred copy of X, and the centres. Sparse columns that have a zero stay as they are."""
    means = np.asarray(X.mean(axis=0)).ravel()
    if isinstance(X, np.ndarray):
        return X - means, means
    X = X.copy()
    X.sum_duplicates()
    means[np.bincount(X.indices, minlength=X.shape[1]) < X.shape[0]] = 0
    X.data -= means[X.indices]
    return X, means


def _split(y: Any, groups: Any, spec: DataSpec) -> list[Any]:
    """Each client's row numbers: by group, in the groups' order, or else at random."""
    if groups is None:
        if (spec.clients or 0) > len(y):
            raise InputError(f"clients={spec.clients} is more than n_samples={len(y)}.")
        return list(named_partition(y, spec, classes=False).values())
    # As objects, a NaN among strings stays a NaN.
    groups = groups if isinstance(groups, np.ndarray) else np.asarray(groups, dtype=object)
    if groups.shape not in ((len(y),), (len(y), 1)):
        raise InputError(
            f"groups has shape {groups.shape}, but must name a client for each of {len(y)} rows."
        )
    try:
        names, owners, sizes = np.unique(groups.ravel(), return_inverse=True, return_counts=True)
        sound = all(name is not None and name == name for name in names)
    except TypeError:
        sound = False
    if not sound:
        raise InputError("groups must be all numbers or all strings, with none missing.")
    return np.split(np.argsort(owners, kind="stable"), np.cumsum(sizes)[:-1])


class FederatedClassifier(ClassifierMixin, _Federated):
    """Logistic regression for two classes, and softmax regression for more.

    The loss is −log P(y | x). With l2 = 1/(C·rows) the answer is `LogisticRegression(C=C)`'s.

    l1, l2: the penalties; l2 defaults to 1/rows.
    strategy, strategy_params: an algorithm's name, as on the command line, and its parameters.
    clients: how many clients share the rows if `fit` gets no groups; by default 10.
    fraction_train: the share of clients in each round.
    rounds, tol: stop after so many rounds, or at this relative residual.
    engine: "local" or "ray".
    random_state: fixes the split and the cohorts.

    After `fit` there are `classes_`, `coef_`, `intercept_`, `n_iter_` (rounds) and `result_` (the
    `fedroot.Result`).

    >>> X, y = [[0.0], [1.0], [3.0], [4.0]], ["well", "well", "ill", "ill"]
    >>> FederatedClassifier().fit(X, y, groups=["a", "a", "b", "b"]).predict([[3.5]]).tolist()
    ['ill']
    """

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Fit to dense or sparse `X`. `groups` names each row's client."""
        X, y = self._validate(X, y)
        check_classification_targets(y)
        classes, y = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise InputError(f"y has one class only, {classes[0]}. Two are needed.")
        problem = _models.default_problem(len(classes))
        solution = np.atleast_2d(self._solve(problem, X, y, groups, len(classes)))
        self.classes_, self.coef_, self.intercept_ = classes, solution[:, :-1], solution[:, -1]
        return self

    def decision_function(self, X: Any) -> Any:
        """The log-odds of `classes_[1]`, or with more classes a score for each."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_log_proba(self, X: Any) -> Any:
        """The logarithm of each class's probability."""
        scores = self._scores(X)
        return log_softmax(scores * [0, 1] if scores.shape[1] == 1 else scores, axis=1)

    def predict_proba(self, X: Any) -> Any:
        """Each class's probability, in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> Any:
        """The likeliest class of each row."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]


class FederatedRegressor(RegressorMixin, _Federated):
    """Least squares, with the loss ½(w·x + b − y)²: ridge, the lasso or the elastic net.

    With l2 = alpha/rows the answer is `Ridge(alpha)`'s, and with l1 = alpha and l2 = 0 it is
    `Lasso(alpha)`'s. The options and attributes are `FederatedClassifier`'s, without `classes_`.

    >>> X, y = [[0.0], [1.0], [2.0], [3.0]], [1.0, 3.0, 5.0, 7.0]
    >>> FederatedRegressor(l2=0).fit(X, y, groups=[0, 0, 1, 1]).predict([[4.0]]).round(3)
    array([9.])
    """

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Fit to dense or sparse `X`. `groups` names each row's client."""
        X, y = self._validate(X, y, y_numeric=True)
        solution = self._solve(_models.default_problem(0), X, y.astype(float), groups, 0)
        self.coef_, self.intercept_ = solution[:-1], float(solution[-1])
        return self

    def predict(self, X: Any) -> Any:
        """The value that the model gives each row."""
        return self._scores(X)
