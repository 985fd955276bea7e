"""The residual and objective at a point. Scoring is off the clock and outside the byte counts."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from fedroot._errors import DivergedError, NotFiniteError, OperatorError
from fedroot._types import Array, Operator, Payload
from fedroot._wire import Evaluate, Evaluation, Form, read_total
from fedroot.clients import CheckedOperator
from fedroot.server._engines import Engine, LocalEngine, SurveyError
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


def _terms(x: Array, with_value: bool, with_loss: bool, operator: Operator) -> Payload:
    """One client's share of the scores."""
    checked, flat = CheckedOperator(operator, x.shape), x.ravel()
    terms: Payload = {}
    with np.errstate(all="ignore"):
        if with_value:
            value = checked(flat)
            terms = {"value": value, "size": float(np.linalg.norm(value))}
        if with_loss:
            terms["loss"] = checked.objective(flat)
    return terms


def direct_scorer(clients: Engine | Sequence[Operator]) -> Scorer:
    """For a simulation, whose engine can call every operator where it is, with no messages."""
    engine = clients if isinstance(clients, Engine) else LocalEngine(clients)

    def score(driver: Driver, x: Array) -> Scores:
        exchanges, traits, n = driver.exchanges, driver.traits, len(engine.names)
        measure = partial(_terms, x, not traits.set_valued, traits.objective)
        form = Form({"value": (x.size,), "size": (), "loss": ()})
        try:
            total = engine.survey(measure, form, exchanges.round)
        except SurveyError as failure:
            error, label = failure.error, exchanges.transport.label(failure.client)
            if isinstance(error, NotFiniteError) and error.size > exchanges.sane_size:
                raise DivergedError(f"{label} overflowed") from error
            if _on_the_edge(driver, error):
                return {}
            raise operator_error(label, exchanges.round, str(error)) from error
        value = total["value"] / n if "value" in total else np.zeros(x.size)
        scores = _scores(driver, x, value, total.get("loss", math.nan) / n)
        return scores | {"size": total.get("size", 0.0) / n}

    return score


def remote_scorer(
    driver: Driver, x: Array, columns: Callable[[Evaluation], Scores] = lambda total: {}
) -> Scores:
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
    return scores | {"size": total.size / n, "evaluation_bytes": spent} | columns(total)
