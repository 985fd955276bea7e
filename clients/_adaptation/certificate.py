"""A client's part in the running sum of all clients' latest gaps."""

import numpy as np

from fedroot._errors import InputError
from fedroot._schema import stored
from fedroot._wire import GapChange, TallyGap, layers
from fedroot.clients._runtime import CheckedOperator, Client, Inner


@stored("certificate-client", "tally", tallied_gap="gap")
class GapTally(Client):
    tally: int = 0
    gap: float = 0.0  # What the server's sum holds of this client.

    def step(self, G: CheckedOperator, request: TallyGap, inner: Inner) -> GapChange:
        reply = inner(G)
        if not hasattr(plain := layers(reply)[0], "gap"):
            raise InputError(
                f"Set-valued operators have no residual, so {type(plain).__name__} needs a field "
                "gap: this client's squared distance from being at rest."
            )
        first = self.tally != request.tally
        # The sum must later lose exactly what it gains now, also on a wire in single precision.
        gaps = np.array([plain.gap, 0.0 if first else self.gap], dtype=G.dtype)
        self.tally, self.gap = request.tally, float(gaps[0])
        return GapChange(inner=reply, gaps=gaps, first=int(first), first_gap=first * self.gap)
