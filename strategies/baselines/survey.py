"""What a method with local steps learns of the clients before its first round."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from fedroot._errors import InputError
from fedroot._types import Array
from fedroot._wire import Sizes, Survey, WeighShares
from fedroot.strategies._runtime import Federation

# A convex step stays stable when it is stretched by up to 2. This leaves a margin.
MOST_STRETCH = 1.5
# Multiples of the mean share at which the heaviest cohort is looked for.
_THRESHOLDS = np.r_[0.0, 2.0 ** np.arange(-2, 8, 0.5)]
_BATCH_SIZE = 32


class Findings(NamedTuple):
    lr: float
    epochs: int
    batch_size: int
    mean_steps: float
    divisor: float  # Of a cohort's weighted sum of moves.
    estimated: bool  # Whether the survey chose lr.
    optimised: bool  # Whether some client steps with an optimiser of its own.
    adaptive: bool  # Whether that is one like Adam, whose steps do not grow with the gradient.

    def plan(self) -> dict[str, Any]:
        """The fields that a rule keeps."""
        kept = ("lr", "epochs", "batch_size", "mean_steps", "divisor")
        return {name: getattr(self, name) for name in kept}


def survey(
    x0: Array,
    federation: Federation,
    lr: float | None,
    epochs: int,
    batch_size: int | None,
    reach: float,
) -> Findings:
    """Settle what the strategy leaves open, by the clients' optimiser and DataLoaders if any.

    Failing that, lr is chosen with lr·K·L ≤ reach, for K steps a round.
    """
    x, n, size = x0 if lr is None else None, federation.n, batch_size or _BATCH_SIZE
    sampled = federation.cohort_size < n
    sizes = federation.total(Survey(epochs=epochs, batch_size=size, x=x, sampled=sampled))
    loaders = sizes.loaders, sizes.batch_size, sizes.squared_batch_size
    if (own := _settled("batch_size", batch_size, "DataLoaders", n, *loaders)) and own != size:
        size = round(own)
        sizes = federation.total(Survey(epochs=epochs, batch_size=size, x=x, sampled=sampled))
    lr = _settled("lr", lr, "optimisers", n, sizes.lrs, sizes.lr, sizes.squared_lr)
    if sizes.irregular and federation.has_resolvent:
        raise InputError(
            "The resolvent of T must match the length of the local steps, and with this optimiser "
            "that is not known. Use plain steps, or AcFedDR or FedDR, which take both."
        )
    mean_steps = sizes.steps / n
    return Findings(
        lr or _first_step(sizes, mean_steps, reach, federation.traits.symmetric),
        epochs,
        size,
        mean_steps,
        _divisor(sizes, epochs, size, federation),
        estimated=lr is None,
        optimised=bool(sizes.optimisers),
        adaptive=bool(sizes.adaptive),
    )


def _settled(
    name: str, given: float | None, holders: str, n: int, count: Any, total: Any, squares: Any
) -> float | None:
    """The strategy's value, or else the one that all clients have, from its sums."""
    if not count:
        return given
    mean = float(f"{total / count:.12g}")
    alike = math.isclose(squares / count, mean**2, rel_tol=1e-9)
    if given is None and not (alike and count == n):
        raise InputError(
            f"The clients' {holders} do not all have the same {name}. Give the strategy one."
        )
    if given is not None and not (alike and math.isclose(given, mean)):
        message = f"The strategy's {name} takes the place of the {holders}' own."
        warnings.warn(f"{message} Leave it out to use theirs.", stacklevel=1)
    return given or mean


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
    # The excesses tell the clients' sizes even under masking. A cohort of all needs only their sum.
    multiples = _THRESHOLDS if size < n else _THRESHOLDS[:1]
    thresholds = (sizes.weight / size * multiples).astype(federation.traits.dtype)
    shares = federation.total(
        WeighShares(
            epochs=epochs, batch_size=batch_size, mean_steps=sizes.steps / n, thresholds=thresholds
        )
    )
    # For any t, the k largest numbers sum to at most k·t plus all numbers' excess over t.
    heaviest = float(np.min(size * thresholds + shares.excess))
    return max(shares.share, heaviest / MOST_STRETCH)
