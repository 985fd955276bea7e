"""`solve`: a simulated federation in one call."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from fedroot import _checks
from fedroot._errors import InputError
from fedroot._types import Array, Operator
from fedroot._wire import Describe, flatten, form_of, read_total
from fedroot.clients import CheckedOperator, Queries
from fedroot.server._engines import SimulatedGrid, open_engine
from fedroot.server._run.loop import Result, Run
from fedroot.server._run.scoring import Scores, direct_scorer
from fedroot.strategies import (
    Auto,
    Driver,
    Exchanges,
    GridTransport,
    Patience,
    Strategy,
    Traits,
    starting_point,
    traits_from,
)

# The chance that simulated loss alone makes a client look gone.
_FALSE_ALARM = 1e-12
# From this many unknowns on, it is worth some time not to hold two states for each client.
_LARGE = 200


def check_limits(
    rounds: int, tol: float | None, dropout: float, timeout: float | None, score_every: int
) -> None:
    _checks.whole("rounds", rounds, least=0)
    _checks.optional("tol", tol, least=0)
    _checks.number("dropout", dropout, least=0, most=0.9)
    _checks.optional("timeout", timeout, above=0)
    _checks.whole("score_every", score_every, least=1)


def traits_of(operators: Sequence[Operator]) -> Traits:
    request = Describe()
    form = form_of(request, 0)
    total = form.total(flatten(Queries.describe(CheckedOperator(G), request)) for G in operators)
    return traits_from(read_total(request, form, total or {}), len(operators))


def check_fit(strategy: Strategy, operators: Sequence[Operator], x0: Array) -> None:
    """Raise now, before an engine starts, if the strategy cannot run on these operators."""
    traits = traits_of(operators)
    chosen, _ = strategy._select(traits, x0.size)
    chosen.check(traits, x0.size)
    chosen._sampler(len(operators))


def simulate(
    grid: SimulatedGrid,
    operators: Sequence[Operator],
    strategy: Strategy,
    *,
    tol: float | None = None,
    dropout: float = 0.0,
    timeout: float | None = None,
    score_every: int = 1,
    metrics: Callable[[Array], Scores] | None = None,
) -> Run:
    """A run on blank clients of an open engine, ready to begin or be restored."""
    grid.reset(dropout, strategy.options["seed"], [strategy.client] if strategy.client else [])
    miss = max(0.5, 1 - (1 - dropout) ** 2)
    patience = Patience(timeout, misses=math.ceil(math.log(_FALSE_ALARM) / math.log(miss)))
    transport = GridTransport(grid, timeout=timeout, attempts=patience.misses)
    driver = Driver(strategy, Exchanges(transport, patience))

    def free_memory(run: Run) -> None:
        if run.x.size >= _LARGE:
            grid.settle(driver.cohort, driver.exchanges.acks)

    scorer = direct_scorer(operators, metrics)
    return Run(driver, scorer, tol=tol, score_every=score_every, observers=[free_memory])


def solve(
    operators: Iterable[Operator],
    x0: ArrayLike,
    strategy: Strategy | None = None,
    *,
    rounds: int = 100,
    tol: float | None = None,
    engine: str = "ray",
    ray_address: str | None = None,
    dropout: float = 0.0,
    timeout: float | None = None,
    score_every: int = 1,
    callback: Callable[[dict[str, Any], Array], object] | None = None,
) -> Result:
    """Find x with 0 ∈ (1/n) Σ G_i(x) + T(x), with one simulated client per operator G_i.

    strategy: from `fedroot.strategies`; it holds the resolvent of T. By default `Auto()`.
    rounds, tol: stop after so many rounds, or at this residual. The residual is
        ‖x − J(x − Gx, 1)‖ over its value at x0.
    engine: "ray" spreads clients over all cores, or over the cluster at `ray_address`; "local"
        runs them in this process.
    dropout: lose this share of requests, and of replies.
    timeout: ignore a reply that takes more seconds than this.
    score_every: compute the residual, which calls every operator, only every so many rounds.
    callback: called with each row of the history and the answer at that round.

    >>> from fedroot.strategies import AcFedDR
    >>> operators = [lambda x, a=a: x - a for a in (1.0, 2.0, 6.0)]
    >>> solve(operators, [0.0], AcFedDR(), rounds=500, tol=1e-6, engine="local").x.round(3)
    array([3.])
    """
    if not isinstance(operators, Iterable) or isinstance(operators, Mapping):
        raise InputError("operators must be a list with one callable per client.")
    operators = list(operators)
    if not operators:
        raise InputError("operators is empty. Give one callable per client.")
    for client, operator in enumerate(operators):
        if not (callable(operator) or CheckedOperator(operator).has("resolvent")):
            raise InputError(f"Operator {client} is a {type(operator).__name__}, not a callable.")
    strategy = Auto() if strategy is None else strategy
    if not isinstance(strategy, Strategy):
        raise InputError(
            f"strategy must be a fedroot strategy such as AcFedDR(), not {strategy!r}."
        )
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a callable (row, x), not {callback!r}.")
    start = starting_point(x0)
    check_limits(rounds, tol, dropout, timeout, score_every)
    check_fit(strategy, operators, start)

    with open_engine(engine, operators, ray_address) as grid:
        run = simulate(
            grid,
            operators,
            strategy,
            tol=tol,
            dropout=dropout,
            timeout=timeout,
            score_every=score_every,
        )
        if callback is not None:
            run.observers.append(lambda run: callback(dict(run.history[-1]), run.x.copy()))
        run.begin(start)
        return run.advance(rounds)
