"""What a method with local steps learns of the clients before its first round."""

import math
from typing import NamedTuple

import numpy as np

from fedroot._types import Array
from fedroot._wire import Sizes, Survey, WeighShares
from fedroot.strategies._runtime import Federation

# A convex step stays stable when it is stretched by up to 2. This leaves a margin.
MOST_STRETCH = 1.5
# Multiples of the mean share at which the heaviest cohort is looked for.
_THRESHOLDS = np.r_[0.0, 2.0 ** np.arange(-2, 8, 0.5)]


class Findings(NamedTuple):
    lr: float
    mean_steps: float
    divisor: float  # Of a cohort's weighted sum of moves.


def survey(
    x0: Array, federation: Federation, lr: float | None, epochs: int, batch_size: int, reach: float
) -> Findings:
    """Without an `lr`, choose one with lr·K·L ≤ reach, for K steps a round."""
    x = x0 if lr is None else None
    sizes = federation.total(Survey(epochs=epochs, batch_size=batch_size, x=x))
    mean_steps = sizes.steps / federation.n
    lr = lr or _first_step(sizes, mean_steps, reach, federation.traits.symmetric)
    return Findings(lr, mean_steps, _divisor(sizes, epochs, batch_size, federation))


def has_equal_probabilities(federation: Federation) -> bool:
    return math.isclose(federation.smallest_probability * federation.n, federation.cohort_size)


def _first_step(sizes: Sizes, steps: float, reach: float, gradient: bool) -> float:
    """Stable on every minibatch, and so short that clients do not go all the way alone."""
    lipschitz = sizes.lipschitz or sizes.batch_lipschitz or 1.0
    # On a game, each step also spirals outwards, by a factor of up to 1 + (lr·L)²/2.
    stable = 1.5 if gradient else 0.5 / math.sqrt(steps)
    return min(stable / max(lipschitz, sizes.batch_lipschitz), reach / (steps * lipschitz))


def _divisor(sizes: Sizes, epochs: int, batch_size: int, federation: Federation) -> float:
    """The sum of all shares, or more if the heaviest cohort would stretch a step too far."""
    n, size = federation.n, federation.cohort_size
    alike = n * sizes.squared_steps == sizes.steps**2 and has_equal_probabilities(federation)
    if alike and n * sizes.largest_weight <= MOST_STRETCH * sizes.weight:
        return sizes.weight
    thresholds = (sizes.weight / size * _THRESHOLDS).astype(federation.traits.dtype)
    shares = federation.total(
        WeighShares(
            epochs=epochs, batch_size=batch_size, mean_steps=sizes.steps / n, thresholds=thresholds
        )
    )
    # For any t, the k largest numbers sum to at most k·t plus all numbers' excess over t.
    heaviest = float(np.min(size * thresholds + shares.excess))
    return max(shares.share, heaviest / MOST_STRETCH)
