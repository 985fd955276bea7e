"""The residual and objective at a point. Scoring is off the clock and outside the byte counts."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fedroot._errors import DivergedError, NotFiniteError, OperatorError
from fedroot._types import Array, Operator
from fedroot._wire import Evaluate, read_total
from fedroot.clients import CheckedOperator
from fedroot.strategies import Driver, operator_error

Scores = dict[str, float]
# From a run and a point: the absolute "residual", the "objective", any further columns, and the
# "size" of the terms that cancel in the residual, which is the mean of ‖G_i x‖. Nothing, if
# the point cannot be scored.
Scorer = Callable[[Driver, Array], Scores]


def _scores(driver: Driver, x: Array, value: Array, loss: float) -> Scores:
    """From G x and the mean loss: ‖x − J(x − Gx, 1)‖, and the loss plus T's penalty."""
    resolvent = driver.strategy.options["resolvent"]
    if resolvent is not None:
        v = x.ravel() - value
        image = driver.federation.resolvent(v, 1.0)
        # Where T does nothing the residual is G x, which subtraction from a large x would lose.
        value = np.where(image == v, value, x.ravel() - image)
        penalty = getattr(resolvent, "penalty", None)
        loss += penalty(x) if callable(penalty) else math.nan
    return {"residual": float(np.linalg.norm(value)), "objective": float(loss)}


def _on_the_edge(driver: Driver, error: OperatorError) -> bool:
    """Whether T's resolvent may have put x, for now, where G is infinite, as log x is at 0."""
    constrained = driver.strategy.options["resolvent"] is not None
    pole = isinstance(error, NotFiniteError) and error.pole
    return constrained and pole and driver.federation.round > 0


def direct_scorer(
    operators: Sequence[Operator], metrics: Callable[[Array], Scores] | None = None
) -> Scorer:
    """For a simulation, which has all operators at hand. `metrics(x)` adds columns."""

    def score(driver: Driver, x: Array) -> Scores:
        exchanges, flat = driver.exchanges, x.ravel()
        value, loss = np.zeros(x.size), 0.0 if driver.traits.objective else math.nan
        size = 0.0
        for client, operator in enumerate(operators):
            checked = CheckedOperator(operator, x.shape)
            try:
                if not driver.traits.set_valued:
                    value += (term := checked(flat))
                    size += float(np.linalg.norm(term))
                if driver.traits.objective:
                    loss += checked.objective(flat)
            except OperatorError as error:
                label = exchanges.transport.label(client)
                if isinstance(error, NotFiniteError) and error.size > exchanges.sane_size:
                    raise DivergedError(f"{label} overflowed") from error
                if _on_the_edge(driver, error):
                    return {}
                raise operator_error(label, exchanges.round, str(error)) from error
        scores = _scores(driver, x, value / len(operators), loss / len(operators))
        return scores | {"size": size / len(operators)} | (metrics(x) if metrics else {})

    return score


def remote_scorer(driver: Driver, x: Array) -> Scores:
    """An evaluation round, in which every client answers. Its bytes are counted apart."""
    request, sent, n = Evaluate(x=x.ravel()), driver.exchanges.transport, driver.federation.n
    counted = sent.bytes_up, sent.bytes_down
    try:
        total = read_total(request, *driver.exchanges.ask_all(request, "evaluate"))
        spent = sent.bytes_up + sent.bytes_down - sum(counted)
    finally:
        sent.bytes_up, sent.bytes_down = counted
    loss = total.objective / n if driver.traits.objective else math.nan
    scores = _scores(driver, x, total.value / n, loss)
    return scores | {"size": total.size / n, "evaluation_bytes": spent}
