"""The one place where a simulated run is put together."""

import math
from collections.abc import Sequence

from fedroot._types import Array, Operator
from fedroot._wire import Describe, flatten, form_of, mask_groups, read_total
from fedroot.clients import CheckedOperator, MaskingResponder, Queries, SimulatedKeyring, responder
from fedroot.server._engines import Engine, open_engine
from fedroot.server._jobs.controls import Controls, score_spacing
from fedroot.server._run import Run, direct_scorer
from fedroot.strategies import (
    Driver,
    Exchanges,
    MaskedTransport,
    Patience,
    Strategy,
    Traits,
    traits_from,
)

# The chance that simulated loss alone makes a client look gone.
_FALSE_ALARM = 1e-12
# From this many unknowns on, it is worth some time not to hold two states for each client.
_LARGE = 200
# A masked group counts only if all of it answers, so it is asked up to this many times a round.
_MASKED_ATTEMPTS = 8


def traits_of(operators: Sequence[Operator]) -> Traits:
    request = Describe()
    form = form_of(request, 0)
    total = form.total(flatten(Queries.describe(CheckedOperator(G), request)) for G in operators)
    return traits_from(read_total(request, form, total or {}), len(operators))


def check_fit(strategy: Strategy, traits: Traits, x0: Array, secure: bool) -> None:
    """Raise now, before an engine starts, if the strategy cannot run on such operators."""
    chosen, _ = strategy._select(traits, x0.size)
    chosen.check(traits, x0.size)
    chosen._sampler(traits.clients, mask_groups(traits.clients) if secure else ())


def start_engine(operators: Sequence[Operator], controls: Controls) -> Engine:
    """The engine that the controls name. Use it in a `with` block; it can serve many runs."""
    return open_engine(controls.engine, operators, controls.ray_address, controls.client_resources)


def new_run(engine: Engine, strategy: Strategy, controls: Controls) -> Run:
    """A run on blank clients of an open engine, ready to begin or be restored."""
    dropout, timeout, clients = controls.dropout, controls.timeout, len(engine.names)
    responds = responder([strategy.client] if strategy.client else [])
    if controls.secure:
        responds = MaskingResponder(responds, SimulatedKeyring(clients))
    engine.reset(responds, dropout, strategy.options["seed"])
    miss = max(0.5, 1 - (1 - dropout) ** 2)
    patience = Patience(timeout, misses=math.ceil(math.log(_FALSE_ALARM) / math.log(miss)))
    transport = MaskedTransport(engine, attempts=_MASKED_ATTEMPTS) if controls.secure else engine
    driver = Driver(strategy, Exchanges(transport, patience))

    def free_memory(run: Run) -> None:
        if run.x.size >= _LARGE:
            engine.settle(driver.cohort, driver.exchanges.acks)

    return Run(
        driver,
        direct_scorer(engine),
        tol=controls.tol,
        until_exact=controls.until_exact,
        score_every=controls.score_every or score_spacing(clients, strategy._sampler(clients).size),
        observers=[free_memory],
    )
