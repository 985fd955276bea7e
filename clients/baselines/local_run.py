"""The local loop of FedAvg, FedProx and SCAFFOLD: epochs of minibatch steps on G_i / weight."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fedroot import _local_steps
from fedroot._errors import OperatorError
from fedroot._numerics import blockwise
from fedroot._types import Array
from fedroot._wire import LocalSteps, all_finite
from fedroot.clients._runtime import CheckedOperator


class Outcome(NamedTuple):
    dy: Array  # The move y − x. The caller may write to it.
    mean_value: Array | None = None  # Of g on the way, where an optimiser's move does not tell.


def horizon(G: CheckedOperator, request: LocalSteps, steps: float | None = None) -> float:
    """h_i: were G / weight a constant g, this client would move by −h_i·g.

    With `steps`, it is that of a client with so many. A factor that all clients have in common, as
    from a scheduler, is left out.
    """
    steps = steps or _local_steps.count(G.rows, request.epochs, request.batch_size)
    gain = 1.0 if (optimiser := G._optimiser) is None else optimiser.gain(steps)
    return _local_steps.horizon(request.lr, steps, request.mean_steps, request.mu, gain)


def local_run(
    G: CheckedOperator, request: LocalSteps, controls: tuple[Array, Array] | None = None
) -> Outcome:
    """From y = x, repeat y ← y − step·(g(y) + c − c_i + μ(y − x)).

    g is a minibatch's G / weight, and `controls` are SCAFFOLD's c and c_i. An optimiser is handed
    the bracket as its gradient.
    """
    x, mu = request.x, request.mu
    plan = G.rows, request.epochs, request.batch_size
    steps = _local_steps.count(*plan)
    step = _local_steps.step_size(request.lr, steps, request.mean_steps)
    random = np.random.default_rng([request.seed, request.round, request.client])
    batches: list[Any] = _local_steps.minibatches(*plan, random) if G.rows else [None] * steps
    seed = int(random.integers(2**32))
    if G._optimiser is not None:
        shift = None if controls is None else controls[0] - controls[1]
        timing = request.round, request.mean_steps / request.epochs
        optimise = G.operator._optimised_move
        dy, mean_value = _own_loop(optimise, x, batches, step, seed, mu, shift, *timing)
        for indexes in () if all_finite(dy) else batches:
            G.batch(x, indexes)  # This raises if the rows are to blame, and not the steps.
        return Outcome(dy, mean_value)
    # The same step, as y ← keep·y + drift − rate·G(y).
    keep, rate = 1 - step * mu, step / G.weight
    drift = step * mu * x if mu else None
    if controls is not None:
        correction = blockwise(lambda c, c_i: -step * (c - c_i), *controls)
        drift = correction if drift is None else drift + correction
    if G.rows and G.has("_descend"):
        dy = _own_loop(G.operator._descend, x, batches, rate, keep, drift, seed, move=True)
        if all_finite(dy):  # Otherwise the loop below finds out where it failed.
            return Outcome(dy)
    y = np.array(x, dtype=G.dtype)
    for indexes in batches:
        value = G(y) if indexes is None else G.batch(y, indexes)
        value *= rate
        if mu:
            y *= keep
        if drift is not None:
            y += drift
        y -= value
    return Outcome(y - x)


def _own_loop(loop: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """A network's loop only reads its arguments and gives new arrays, so nothing is copied."""
    try:
        return loop(*arguments, **options)
    except Exception as error:
        raise OperatorError(f"its minibatch raised {type(error).__name__}: {error}") from error
