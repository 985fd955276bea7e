"""An inexact resolvent of a module's operator, by a few epochs of local steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from fedroot import _local_steps
from fedroot._errors import InputError
from fedroot._types import Array, Indexes
from fedroot.pytorch._optimizer import Optimizer, Terms

_ATTEMPTS = 4


@dataclass(frozen=True)
class LocalSteps:
    epochs: int
    batch_size: int
    lr: float | None


class Trainable(Protocol):
    """What the resolvent needs of an operator. `ModuleOperator` describes it."""

    rows: int
    weight: float
    dtype: np.dtype[Any]
    symmetric: bool

    @property
    def _optimizer(self) -> Optimizer | None: ...
    def _objective(self, x: Array) -> float: ...
    def __call__(self, x: Array) -> Array: ...
    def batch(self, x: Array, indexes: Indexes) -> Array: ...
    def _step_scale(self, batches_per_epoch: float) -> float: ...

    def _descend(
        self,
        x: Array,
        batches: Sequence[Indexes],
        rate: float,
        keep: float,
        drift: Array | None,
        seed: int,
    ) -> Array: ...

    def _optimise(
        self,
        x: Array,
        batches: Sequence[Indexes],
        lr: float,
        seed: int,
        terms: Terms,
    ) -> tuple[Array, Array | None]: ...


class InexactResolvent:
    """Approaches the y with y + t·G(y) = v by  y ← (y − s·g(y) + (s/t)·v) / (1 + s/t).

    g is a minibatch's G, and s = lr / weight. A game takes each step twice, as the extragradient
    method does, since plain steps spiral outwards. Every call uses the same minibatches, so that
    their noise cancels in the differences of resolvents that AcFedDR takes. With a single batch,
    the exact resolvent is a fixed point.

    The user's optimiser, if there is one, minimises the loss plus ‖y − v‖²/2t instead.
    """

    def __init__(self, steps: LocalSteps, seed: int) -> None:
        self._steps, self._seed = steps, seed
        self._lipschitz: float | None = None

    def solve(self, G: Trainable, v: Array, t: float, start: Array, x0: Array) -> Array:
        """x0 is where the slope is measured that sets the default step."""
        v, start = np.array(v, dtype=G.dtype), np.array(start, dtype=G.dtype)
        if t == 0 or not np.isfinite(v).all():
            return v
        steps, random = self._steps, np.random.default_rng(self._seed)
        batches = _local_steps.minibatches(G.rows, steps.epochs, steps.batch_size, random)
        _check(G)
        unit = G._step_scale(len(batches) / steps.epochs) / G.weight
        if steps.lr is not None:
            return self._run(G, v, t, start, batches, steps.lr * unit)
        if G._optimizer is not None and G._optimizer.lr is not None:
            s = G._optimizer.lr * unit
        else:
            if self._lipschitz is None:
                slope = _local_steps.slope(lambda x: G.batch(x, batches[0]), x0)
                self._lipschitz = slope or G.weight
            s = 1 / self._lipschitz
        # A network's curvature changes as it trains, so a step that does harm is taken back.
        before = _error(G, v, t, start)
        for _ in range(_ATTEMPTS):
            y = self._run(G, v, t, start, batches, s)
            if _error(G, v, t, y) <= before + 1e-6 * abs(before):
                return y
            s = min(s, t) / 4
        return start

    def _run(
        self, G: Trainable, v: Array, t: float, y: Array, batches: list[Indexes], s: float
    ) -> Array:
        keep = t / (t + s)
        if G._optimizer is not None:
            # Shortened like this, SGD's step cannot overshoot v, however small t is.
            s = s * keep if G._optimizer.is_sgd else s
            scale = G._step_scale(len(batches) / self._steps.epochs)
            terms = Terms(scale, mu=1 / (t * G.weight), centre=v)
            return G._optimise(y, batches, s * G.weight / scale, self._seed, terms)[0]
        drift, rate = s / (t + s) * v, s * keep
        if G.symmetric:
            return G._descend(y, batches, rate, keep, drift, self._seed)
        for indexes in batches:
            base = keep * y + drift
            y = base - rate * G.batch(base - rate * G.batch(y, indexes), indexes)
        return y


def _check(G: Trainable) -> None:
    if G._optimizer is not None and not G.symmetric:
        raise InputError(
            "A game's resolvent takes extragradient steps, since an optimiser's would spiral "
            "outwards. Leave out optimizer and max_grad_norm, or use Scaffold or FedAvg"
        )
    if G._optimizer is not None and G._optimizer.scheduled:
        raise InputError(
            "A resolvent is the same problem in every round, so a scheduler has nothing to set. "
            "Leave it out, or use Scaffold or FedAvg"
        )
    if G._optimizer is not None and G._optimizer.decoupled:
        raise InputError(
            f"{G._optimizer.name}'s weight decay is no part of any loss, so no resolvent has it. "
            "Set weight_decay=0 and use l2, or use Scaffold or FedAvg"
        )


def _error(G: Trainable, v: Array, t: float, y: Array) -> float:
    """What the resolvent minimises: the proximal objective, or for a game, the residual."""
    with np.errstate(over="ignore", invalid="ignore"):
        move = y.astype(np.float64) - v
        if not G.symmetric:
            return float(np.linalg.norm(move + t * G(y)))
        return G._objective(y) + float(move @ move) / (2 * t)
