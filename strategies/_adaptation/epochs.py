"""When a Douglas-Rachford method restarts, with which β, and from where."""

import math
from dataclasses import dataclass, field

import numpy as np

from fedroot._schema import stored
from fedroot._types import Array, Payload
from fedroot._wire import Movement
from fedroot.strategies._runtime import Federation

# Lengths are in cycles: the rounds in which the rarest client is expected to work once.
_FIRST_LENGTH = 2.0
_STEADY_LENGTH = 15.0
_GROWTH = 1.5
# The residual weighs stiff directions more than the secant does, and they want a smaller β.
_BIAS = 0.7
_DAMPING = 0.7
_LARGEST_CHANGE = 30.0
# Within a streak, a smaller change of β is not worth the epochs that it makes useless.
_SMALLEST_CHANGE = 3.0
MEMORY = 10
_RIDGE = 1e-4
# A streak ends if the mean gap rises this far above its low,
_SETBACK = 100.0
# or fails to fall this far in as many epochs as it remembers.
_PROGRESS = 10.0


@stored(
    "epochs",
    "offset cycle memory length cycles epoch behind base mix origin ends moves gaps replies "
    "moved turned gap",
)
@dataclass
class Epochs:
    """The stretches between restarts.

    A restart maps every u_i to û + (β'/β)(u_i − û). Such maps compose, so all those since the end
    of epoch `base` are one ratio of two β and one `offset`, however long a client has been idle.

    Epochs of equal length and β in which every client worked form a streak. They apply nearly
    the same map, so the next one starts from a `mix` of their ends (Anderson acceleration). As all
    clients worked, a mix always comes right after `base`, before any other map.
    """

    offset: Array
    cycle: float  # In rounds, if no message is lost.
    memory: int  # How many ends a mix may draw on.
    length: int = 0  # In rounds.
    cycles: float = _FIRST_LENGTH
    epoch: int = 0
    behind: int = 0  # Clients that have not worked in this epoch.
    base: int = 0
    mix: list[float] = field(default_factory=list)
    # The mean of u_i where this epoch began, unless a client has lost its state since.
    origin: Array | None = None
    # For the streak's last epochs: that mean at the end, its move, and the mean gap.
    ends: list[Array] = field(default_factory=list)
    moves: list[Array] = field(default_factory=list)
    gaps: list[float] = field(default_factory=list)
    # Sums over this epoch's replies.
    replies: int = 0
    moved: float = 0.0
    turned: float = 0.0
    gap: float = 0.0

    def schedule(self, delivered: float) -> None:
        self.length = math.ceil(self.cycles * self.cycle / delivered - 1e-9)

    def announce(self) -> Payload:
        """What a client needs to catch up."""
        offset = self.offset if self.behind and self.offset.any() else None
        mix = np.array(self.mix) if self.behind and self.mix else None
        epoch = {"epoch": self.epoch, "length": self.length, "base": self.base}
        return epoch | {"offset": offset, "mix": mix}

    def note(self, total: Movement, count: int) -> None:
        self.replies += count
        self.behind -= total.first
        self.moved += total.moved
        self.turned += total.turned
        self.gap += total.inner.gap

    def balance(self) -> float:
        """β'/β, towards the β at which the clients' points and operator values move alike.

        `moved` sums ‖Δy_i‖² and `turned` sums ‖β ΔG_i y_i‖², where y_i is a client's resolvent.
        """
        if not (0 < self.moved + self.turned < math.inf):
            return 1.0
        ratio = _BIAS * math.sqrt(self.moved / self.turned) if self.turned else math.inf
        ratio = min(max(ratio**_DAMPING, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
        slight = 1 / _SMALLEST_CHANGE < ratio < _SMALLEST_CHANGE
        return 1.0 if slight and self._may_extend_streak() else ratio

    def advance(self, u_bar: Array, u_hat: Array, ratio: float, federation: Federation) -> Array:
        """Begin the next epoch, with β `ratio` times as large. Returns the new mean of u_i."""
        if not self.behind:
            self.base, self.offset, self.mix = self.epoch, np.zeros_like(u_hat), []
        if ratio == 1 and self._may_extend_streak() and self._extend_streak(u_bar):
            self.mix = _anderson(np.array(self.moves)).tolist()
            u_bar = np.array(self.mix) @ np.array(self.ends)
        else:
            # Ever longer epochs slow the changes down, and end in the paper's algorithm.
            self.cycles *= _GROWTH
            self.ends, self.moves, self.gaps = [], [], []
            self.schedule(self.replies / (federation.cohort_size * self.length))
            self.offset = ratio * self.offset + (1 - ratio) * u_hat
            u_bar = ratio * u_bar + (1 - ratio) * u_hat
        self.behind = federation.n
        self.epoch, self.origin = self.epoch + 1, u_bar
        self.replies, self.moved, self.turned, self.gap = 0, 0.0, 0.0, 0.0
        return u_bar

    def _may_extend_streak(self) -> bool:
        steady = self.memory > 1 and self.cycles >= _STEADY_LENGTH and self.moved + self.turned > 0
        return steady and self.origin is not None and not self.behind

    def _extend_streak(self, u_bar: Array) -> bool:
        """Remember this epoch. Returns whether the streak still pays."""
        assert self.origin is not None
        gap, keep = self.gap / self.replies, 1 - self.memory
        worse = gap > _SETBACK * min(self.gaps, default=gap)
        stuck = len(self.gaps) == MEMORY and _PROGRESS * gap > self.gaps[0]
        self.ends = [*self.ends[keep:], u_bar]
        self.moves = [*self.moves[keep:], u_bar - self.origin]
        self.gaps = [*self.gaps[1 - MEMORY :], gap]
        return not (worse or stuck)


def _anderson(moves: Array) -> Array:
    """Weights that sum to 1 and make the mixed move short. A ridge keeps them small."""
    lengths = np.linalg.norm(moves, axis=1)
    if not (np.isfinite(lengths).all() and lengths.min() > 0):
        return np.eye(len(moves))[-1]
    units, scales = moves / lengths[:, None], lengths.min() / lengths
    weights = scales * np.linalg.solve(units @ units.T + _RIDGE * np.eye(len(moves)), scales)
    return weights / weights.sum()
