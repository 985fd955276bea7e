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


class NewtonStep(Request[ModelChange]):
    x: Array
    triangle: bool
    clients: int
    stiffness: Array | None  # Of the mean model and T, while the models are poor.

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        return {"dH": (packed_size(dimension, self.triangle),)}


class SegmentSlopes(Reply):
    slopes: Array
    failed: int


class ProbeSegment(Query[SegmentSlopes]):
    """G's component along the segment from `origin` to x, at some shares of the way."""

    x: Array
    origin: Array
    shares: Array

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        return {"slopes": self.shares.shape}
