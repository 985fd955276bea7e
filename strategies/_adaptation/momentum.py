"""How AcFedDR's r follows the clients' steps. A large r means little momentum.

For gradients, the momentum's use is to damp steps that swing to and fro. It costs a share 2/(r+2)
of each step that goes straight on. So a run starts with hardly any, and gets more only while the
steps turn back and progress is slow.
"""

import math
from dataclasses import dataclass

from fedroot._schema import stored
from fedroot._wire import Movement
from fedroot.strategies._adaptation.epochs import Epochs

LARGEST_R = 100.0
_SMALLEST_R = 11.0
_FACTOR = 3.0
# Mean cosines between a client's successive steps.
_SWINGING, _STRAIGHT = -0.4, 0.2
# Progress is slow if the gap keeps more than this share of itself over a cycle.
_SLOW = 0.7


@stored("momentum", "onward swing gap")
@dataclass
class Momentum:
    # Sums over this epoch's replies.
    onward: float = 0.0
    swing: float = 0.0
    gap: float = math.inf  # The last epoch's mean.

    def note(self, total: Movement) -> None:
        self.onward += total.onward
        self.swing += total.swing

    def next_r(self, r: float, epochs: Epochs) -> float:
        """The r for the epoch after the one that now ends."""
        gap = epochs.gap / epochs.replies
        cosine = self.onward / self.swing if 0 < self.swing < math.inf else 0.0
        slow = gap > _SLOW**epochs.cycles * self.gap
        self.onward, self.swing, self.gap = 0.0, 0.0, gap
        if cosine < _SWINGING and slow:
            return max(r / _FACTOR, _SMALLEST_R)
        return min(r * _FACTOR, LARGEST_R) if cosine > _STRAIGHT else r
