"""FedAvg with client-level differential privacy: clipped moves, and Gaussian noise on their sum."""

import math
import secrets
from typing import Any, Unpack

import numpy as np

from fedroot import _checks
from fedroot._errors import InputError
from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import ClippedSteps, Move
from fedroot.strategies._runtime import Federation
from fedroot.strategies.base import Options
from fedroot.strategies.baselines.fedavg import FedAvgRule, LocalStrategy
from fedroot.strategies.baselines.survey import Findings


@stored(
    "private-fedavg",
    "x lr epochs batch_size mean_steps divisor mu "
    "noise_multiplier clipping_norm delta noise_seed turns",
)
class PrivateFedAvgRule(FedAvgRule):
    noise_multiplier: float
    clipping_norm: float
    delta: float
    noise_seed: int | None
    turns: Array | None = None  # For each client, how many noisy sums it was asked to be part of.

    def request(self, federation: Federation) -> ClippedSteps:
        return ClippedSteps(**self.local_run(federation), clipping_norm=self.clipping_norm)

    def update(self, total: Move, count: int, federation: Federation) -> None:
        """The sum is divided by a fixed number, so one client can shift it by at most the clip."""
        seed = [secrets.randbits(128) if self.noise_seed is None else self.noise_seed]
        noise = np.random.default_rng([*seed, federation.round]).standard_normal(self.x.size)
        noisy = total.dy + self.noise_multiplier * self.clipping_norm * noise
        self.x = federation.resolvent(self.x + noisy / federation.cohort_size, self.horizon())
        if self.turns is None:
            self.turns = np.zeros(federation.n)
        self.turns[federation._cohort] += 1

    def parameters(self) -> dict[str, Any]:
        named = {"noise_multiplier": self.noise_multiplier, "clipping_norm": self.clipping_norm}
        return super().parameters() | named | {"delta": self.delta}

    def _columns(self) -> dict[str, float]:
        """k Gaussian mechanisms in a row are one, with its noise multiplier divided by √k."""
        if self.turns is None:
            return {"epsilon": 0.0, "delta": self.delta}
        multiplier = self.noise_multiplier / math.sqrt(self.turns.max())
        epsilon = _accounting().get_epsilon_gaussian(multiplier, self.delta)
        return {"epsilon": float(epsilon), "delta": self.delta}


class PrivateFedAvg(LocalStrategy):
    """FedAvg with client-level differential privacy. It needs the extra `privacy`.

    Each client's move is clipped to the length `clipping_norm`, and all clients weigh the same. The
    server adds Gaussian noise of `noise_multiplier` times that length to the sum, and divides by
    the cohort's size. McMahan et al., arXiv 1710.06963.

    The history's `epsilon` is what the most often sampled client has spent, at this `delta`. It
    covers the sequence of models. It does not cover the set-up, the preparation of the data, the
    scores, or what the server sees. The noise is drawn from the system's entropy; a `noise_seed`
    makes a run repeatable, and leaves no privacy against whoever knows it.

    >>> strategy = PrivateFedAvg(noise_multiplier=1.0, clipping_norm=0.5, lr=0.1)
    """

    name = "private-fedavg"

    def __init__(
        self,
        *,
        noise_multiplier: float = 1.0,
        clipping_norm: float = 1.0,
        delta: float = 1e-5,
        noise_seed: int | None = None,
        lr: float | None = None,
        epochs: int = 5,
        batch_size: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(lr=lr, epochs=epochs, batch_size=batch_size, **options)
        if noise_seed is not None:
            noise_seed = _checks.whole("noise_seed", noise_seed, least=0)
        self._privacy: dict[str, Any] = {
            "noise_multiplier": _checks.number("noise_multiplier", noise_multiplier, least=0),
            "clipping_norm": _checks.number("clipping_norm", clipping_norm, above=0),
            "delta": _checks.number("delta", delta, above=0, most=0.5),
            "noise_seed": noise_seed,
        }
        if self.options["probabilities"] is not None:
            raise InputError(
                "PrivateFedAvg weighs all clients alike, so unequal probabilities would favour "
                "some. Leave them out."
            )
        _accounting()

    def _rule(self, x0: Array, found: Findings) -> FedAvgRule:
        return PrivateFedAvgRule(x=x0, **found.plan(), **self._privacy)


def _accounting() -> Any:
    try:
        import dp_accounting
    except ImportError as error:
        raise InputError(
            "Private FedAvg takes ε from dp-accounting, which is not installed. "
            'Install fedroot with its extra: pip install ".[privacy]"'
        ) from error
    return dp_accounting
