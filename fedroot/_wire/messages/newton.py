"""The messages of FedNewton. A matrix travels as its entries, or those of one triangle."""

from fedroot._linearised import packed_size
from fedroot._types import Array
from fedroot._wire.totals import Precise
from fedroot.messages import Query, Reply, Request


class AffineModel(Reply):
    H: Precise
    b: Precise


class NewtonSetup(Request[AffineModel]):
    x: Array
    triangle: bool

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        return {"H": (packed_size(dimension, self.triangle),)}


class ModelChange(Reply):
    dH: Precise | None  # None if the old H_i still fits.
    db: Precise
    poor: int  # Whether the old model was far off at x.
    overshot: int
    unfit: int  # Whether the old H_i no longer fitted.


class NewtonStep(Request[ModelChange]):
    x: Array
    triangle: bool
    clients: int
    stiffness: Array | None  # Of the mean model and T, while the models are poor.
    # Whether the cohort renews its H_i. None leaves that to each client, which masking cannot:
    # a ΔH_i that only one site of a group sent would be that site's alone.
    renew: bool | None

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        withheld = self.renew is not None and not self.renew
        return {"dH": (0 if withheld else packed_size(dimension, self.triangle),)}


class SecantSetup(NewtonSetup):
    pass


class SecantStep(NewtonStep):
    pass


class BarrierModel(AffineModel):
    slack: float  # The rows' mean duality gap, in the units of a score.


class BarrierSetup(NewtonSetup, Request[BarrierModel]):
    pass


class BarrierChange(ModelChange):
    slack: float  # Its change.
    gap: float  # The square of the duality gap, for the certificate.


class BarrierStep(NewtonStep, Request[BarrierChange]):
    width: float


class SegmentSlopes(Reply):
    slopes: Array
    failed: Array  # For each share, whether G is undefined there.


class ProbeSegment(Query[SegmentSlopes]):
    """G's component along the segment from `origin` to x, at some shares of the way."""

    x: Array
    origin: Array
    shares: Array

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        return {"slopes": self.shares.shape, "failed": self.shares.shape}
