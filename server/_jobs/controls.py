"""The options that every run has, whatever it solves and whoever starts it."""

import math
from dataclasses import dataclass
from typing import ClassVar

from fedroot import _checks

# Scoring may call this many operators a round on average, or this many cohorts' worth.
_SCORED_CLIENTS, _SCORED_COHORTS = 1000, 5


@dataclass(frozen=True, kw_only=True)
class Controls:
    """When a run stops, where it runs and which faults it meets. Making one checks it.

    `solve` describes the fields. `until_exact` also stops once only rounding error is left.
    """

    # A resumed run may change when it stops, where it runs and how often it is scored.
    MAY_CHANGE: ClassVar = (
        "rounds",
        "tol",
        "until_exact",
        "engine",
        "ray_address",
        "client_resources",
        "timeout",
        "score_every",
    )

    rounds: int = 100
    tol: float | None = None
    until_exact: bool = False
    seed: int = 0
    engine: str = "ray"
    ray_address: str | None = None
    client_resources: dict[str, float] | None = None
    dropout: float = 0.0
    timeout: float | None = None
    score_every: int | None = None
    secure: bool = False

    def __post_init__(self) -> None:
        _checks.whole("rounds", self.rounds, least=0)
        _checks.flag("secure", self.secure)
        _checks.optional("tol", self.tol, least=0)
        _checks.number("dropout", self.dropout, least=0, most=0.9)
        _checks.optional("timeout", self.timeout, above=0)
        if self.score_every is not None:
            _checks.whole("score_every", self.score_every, least=1)


def score_spacing(clients: int, cohort: int) -> int:
    """The rounds between two scorings, so that scoring all clients does not outweigh the rounds.

    >>> score_spacing(1000, 10), score_spacing(100_000, 100), score_spacing(100_000, 20_000)
    (1, 100, 1)
    """
    return math.ceil(clients / max(_SCORED_CLIENTS, _SCORED_COHORTS * cohort))
