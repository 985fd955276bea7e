"""The messages of AcFedDR and FedDR, of their restarts, and of their certificate."""

from fedroot._types import Array
from fedroot._wire.nesting import WrappedReply, Wrapping
from fedroot._wire.totals import Largest, Precise
from fedroot.messages import Query, Reply, Request, per_client


class AcFedDRShare(Reply):
    z: Array
    w: Array


class AcFedDRSetup(Request[AcFedDRShare]):
    u: Array
    k: int
    r: float


class AcFedDRChange(Reply):
    dw: Array
    gap: float


class AcFedDRStep(Request[AcFedDRChange]):
    u_hat: Array
    u_hat_before: Array | None  # None at k = 0, where γ_k is zero.
    k: int
    r: float
    beta: float
    omega: float
    p: float = per_client()


class FedDRShare(Reply):
    u: Array


class FedDRSetup(Request[FedDRShare]):
    u: Array


class FedDRChange(Reply):
    du: Array
    gap: float


class FedDRStep(Request[FedDRChange]):
    u_hat: Array
    beta: float
    omega: float
    p: float = per_client()


class Secant(Reply):
    """How much G_i rises over a run from x."""

    run: float
    rise: float
    largest_rise: Largest
    value: Array | None  # G_i x, unless it is set-valued.
    size: float  # ‖G_i x‖²


class MeasureSecant(Query[Secant]):
    x: Array
    set_valued: bool


class EpochSetup(Wrapping[WrappedReply]):
    """With these fields a client catches up on all restarts since it last worked."""

    epoch: int
    length: int
    beta: float
    base: int
    offset: Array | None
    mix: Array | None
    warm: bool  # Whether a client without state starts as if x were the root.


class Movement(WrappedReply):
    first: int  # Whether this is the client's first reply in the epoch.
    moved: float  # ‖Δy_i‖² over the epoch, where y_i is the client's resolvent.
    turned: float  # ‖β ΔG_i y_i‖²
    # Of AcFedDR: the product of the client's step with its last motion, and that of their lengths.
    onward: float = 0.0
    swing: float = 0.0


class EpochStep(Wrapping[Movement]):
    epoch: int
    length: int
    beta: float
    base: int
    offset: Array | None
    mix: Array | None
    age: int  # The rounds since the last restart.
    first_beta: float


class GapChange(WrappedReply):
    gaps: Precise  # The client's new gap, and the one that it replaces.
    first: int  # Whether this is its first reply in the tally.
    first_gap: float


class TallyGap(Wrapping[GapChange]):
    tally: int

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        return {"gaps": (2,)}


class BoxSetup(Wrapping[WrappedReply]):
    box: Array  # Lower and upper bounds on T's domain. The client keeps them.


class BoxStep(Wrapping[WrappedReply]):
    pass
