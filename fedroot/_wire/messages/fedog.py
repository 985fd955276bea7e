"""The messages of FedOG and of its step control."""

from fedroot._types import Array
from fedroot._wire.nesting import WrappedReply, Wrapping
from fedroot._wire.totals import Largest
from fedroot.messages import Reply, Request, per_client


class FedOGShare(Reply):
    u: Array


class FedOGSetup(Request[FedOGShare]):
    x: Array
    lam: float


class FedOGChange(Reply):
    du: Array
    gap: float


class FedOGStep(Request[FedOGChange]):
    u_hat: Array
    u_hat_before: Array
    k: int
    lam: float
    eta: float
    gamma: float
    p: float = per_client()


class ValueShare(WrappedReply):
    value: Array  # G_i x_i


class ValueSetup(Wrapping[ValueShare]):
    pass


class Slopes(WrappedReply):
    dvalue: Array | None  # The change in G_i x_i, if λ may change.
    first: int  # Whether this is the client's first reply in the sweep.
    # The others are zero for a client that saw only rounding error.
    informative: int
    slope: Largest  # λ times a secant's slope.
    gap: float
    first_gap: float  # The gap of a first reply.


class ControlledStep(Wrapping[Slopes]):
    sweep: int
    lam_adapts: bool

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        return {} if self.lam_adapts else {"dvalue": (0,)}
