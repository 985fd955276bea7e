"""The decay of a default local step size, by Kesten's rule."""

from typing import Any

import numpy as np

from fedroot._schema import stored
from fedroot._types import Array
from fedroot.strategies._runtime import Federation, Traits, Wrapper


@stored("decay", "rule first_lr speed heading turns")
class Decay(Wrapper):
    """Sets lr = first_lr / (1 + turns). Moves that undo each other show that noise dominates."""

    first_lr: float
    speed: float  # A turn counts so many times its size.
    heading: Array | None = None  # The direction of x's last move.
    turns: float = 0.0

    def update(self, total: Any, count: int, federation: Federation) -> None:
        before = self.rule.solution()
        self.rule.update(total, count, federation)
        move = self.rule.solution() - before
        if (length := np.linalg.norm(move)) > 0:
            move /= length
            if self.heading is not None:
                self.turns += max(0.0, self._turn(float(move @ self.heading), federation.traits))
            self.heading = move
        self.rule.lr = self.first_lr / (1 + self.turns)

    def _turn(self, cosine: float, traits: Traits) -> float:
        if not traits.symmetric:
            return 1 - cosine  # On a game, moves that circle count too.
        # A loss that is not convex, as a network's, gains from long steps for much longer.
        return -cosine * self.speed * (1.0 if traits.monotone else 0.1)
