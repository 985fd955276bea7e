"""FedAvg and FedProx, the client's half. It keeps nothing between rounds."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fedroot import _local_steps
from fedroot._errors import NotFiniteError
from fedroot._types import Array, Payload
from fedroot._wire import (
    ClippedSteps,
    LocalSteps,
    Move,
    Shares,
    SingleMoves,
    SingleSteps,
    Sizes,
    Survey,
    WeighShares,
)
from fedroot.clients._probes import estimate_lipschitz
from fedroot.clients._runtime import CheckedOperator, Client
from fedroot.clients.baselines.local_run import horizon, local_run


class FedAvgClient(Client):
    @staticmethod
    def step(G: CheckedOperator, request: LocalSteps) -> Move:
        """Local epochs from the server's x."""
        dy, share = _move(G, request)
        dy *= share
        return Move(dy=dy, share=share)

    @staticmethod
    def clipped_step(G: CheckedOperator, request: ClippedSteps) -> Move:
        dy, _ = _move(G, request)
        length = float(np.linalg.norm(dy.astype(np.float64, copy=False)))
        dy *= request.clipping_norm / max(length, request.clipping_norm)
        return Move(dy=dy, share=1.0)

    @staticmethod
    def single_step(G: CheckedOperator, request: SingleSteps) -> SingleMoves:
        (dy, share), name = _move(G, request), str(request.client)
        wanted = request.loss and G.has("objective")
        loss = {name: G.objective(request.x) / G.weight} if wanted else {}
        return SingleMoves(dy={name: dy}, share={name: share}, loss=loss)

    @staticmethod
    def survey(G: CheckedOperator, request: Survey) -> Sizes:
        """The client's size, and if a point is sent, the Lipschitz constants there."""
        steps = _local_steps.count(G.rows, request.epochs, request.batch_size)
        own = _own_settings(G)
        x = None if "lr" in own else request.x
        full, batch = (0.0, 0.0) if x is None else _slopes(G, x, request.batch_size)
        return Sizes(
            weight=G.weight,
            steps=steps,
            squared_steps=steps**2,
            largest_weight=G.weight if request.sampled else 0.0,
            lipschitz=full / G.weight,
            batch_lipschitz=batch / G.weight,
            **own,
        )

    @staticmethod
    def shares(G: CheckedOperator, request: WeighShares) -> Shares:
        steps = _local_steps.count(G.rows, request.epochs, request.batch_size)
        share = G.weight * max(1.0, request.mean_steps / steps)
        if (optimiser := G._optimiser) is not None:
            share *= optimiser.gain(request.mean_steps) / optimiser.gain(steps)
        return Shares(share=share, excess=np.maximum(share / request.p - request.thresholds, 0.0))


def _move(G: CheckedOperator, request: LocalSteps) -> tuple[Array, float]:
    """y − x, and how much it counts."""
    if not request.mean_steps:
        steps = _local_steps.count(G.rows, request.epochs, request.batch_size)
        request = replace(request, mean_steps=steps)
    return local_run(G, request).dy, share_of(G, request)


def share_of(G: CheckedOperator, request: LocalSteps) -> float:
    """How much this client's move counts.

    It moves by about −h_i·G_i(x) / weight_i, so it counts weight_i / (h_i·p_i). That is scaled by
    the h of a client with the mean number of steps.
    """
    return G.weight * horizon(G, request, request.mean_steps) / horizon(G, request) / request.p


def _own_settings(G: CheckedOperator) -> Payload:
    """What a network's optimiser and DataLoader add to `Sizes`."""
    own: Payload = {}
    if (optimiser := G._optimiser) is not None:
        own |= {"optimisers": 1, "irregular": int(not optimiser.plain)}
        own |= {"adaptive": int(not optimiser.is_sgd)}
        if optimiser.lr is not None:
            own |= {"lrs": 1, "lr": optimiser.lr, "squared_lr": optimiser.lr**2}
    if size := getattr(G.operator, "_loader_batch_size", None):
        own |= {"loaders": 1, "batch_size": size, "squared_batch_size": size**2}
    return own


def _slopes(G: CheckedOperator, x: Array, batch_size: int) -> tuple[float, float]:
    """How fast G changes near x on all rows, and on its most sensitive minibatch."""
    batch = 0.0
    with suppress(NotFiniteError):  # The probes may leave G's domain.
        if G.rows > batch_size:
            batch = _batch_slope(G, x, batch_size)
        if G.has("_descend"):
            return _local_steps.slope(G, x), batch
    return estimate_lipschitz(G, x), batch


def _batch_slope(G: CheckedOperator, x: Array, batch_size: int) -> float:
    """The slope of an epoch's most sensitive minibatch.

    With many features, or an outlying row, it is far above that of all rows.
    """
    random = np.random.default_rng(0)
    near = x + 1e-3 * (1 + np.linalg.norm(x)) / np.sqrt(x.size) * random.standard_normal(x.size)
    worst = max(
        _local_steps.minibatches(G.rows, 1, batch_size, random),
        key=lambda indexes: np.linalg.norm(G.batch(near, indexes) - G.batch(x, indexes)),
    )
    return _local_steps.slope(lambda y: G.batch(y, worst), x)
