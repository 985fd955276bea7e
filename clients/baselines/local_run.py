"""The local loop of FedAvg, FedProx and SCAFFOLD: epochs of minibatch steps on G_i / weight."""

from contextlib import suppress

import numpy as np

from fedroot import _local_steps
from fedroot._errors import NotFiniteError
from fedroot._types import Array
from fedroot._wire import LocalSteps
from fedroot.clients._runtime import CheckedOperator


def horizon(G: CheckedOperator, request: LocalSteps) -> float:
    """h_i: were G / weight a constant g, this client would move by −h_i·g."""
    steps = _local_steps.count(G.rows, request.epochs, request.batch_size)
    return _local_steps.horizon(request.lr, steps, request.mean_steps, request.mu)


def local_run(G: CheckedOperator, request: LocalSteps, shift: Array | None = None) -> Array:
    """From y = x, repeat y ← y − step·(g(y) + shift + μ(y − x)), with g a minibatch's G / weight.

    Returns the move y − x.
    """
    x, mu = request.x, request.mu
    plan = G.rows, request.epochs, request.batch_size
    steps = _local_steps.count(*plan)
    step = _local_steps.step_size(request.lr, steps, request.mean_steps)
    random = np.random.default_rng([request.seed, request.round, request.client])
    batches = _local_steps.minibatches(*plan, random) if G.rows else [None] * steps
    # The same step, as y ← keep·y + drift − rate·G(y).
    keep, rate = 1 - step * mu, step / G.weight
    drift = step * mu * x if mu else None
    if shift is not None:
        drift = -step * shift if drift is None else drift - step * shift
    if G.rows and G.has("_descend"):
        # An operator's own loop checks nothing. If it fails, the loop below finds out where.
        seed = int(random.integers(2**32))
        with suppress(NotFiniteError):
            descend = G.operator._descend
            return G._vector("minibatch", descend, x, batches, rate, keep, drift, seed) - x
    y = np.array(x, dtype=G.dtype)
    for indexes in batches:
        value = G(y) if indexes is None else G.batch(y, indexes)
        value *= rate
        if mu:
            y *= keep
        if drift is not None:
            y += drift
        y -= value
    return y - x
