"""The messages with which the clients agree on a metric, and then work in it."""

from fedroot._types import Array
from fedroot._wire.nesting import WrappedReply, Wrapping
from fedroot.messages import Query, Reply


class Moments(Reply):
    """Weighted sums of powers of each column's entries."""

    weight: float
    first: Array
    second: Array
    absolute: Array
    ridge: float  # The strength of the client's L2 penalty.


class MeasureColumns(Query[Moments]):
    about: Array  # What to subtract from each row first.
    dimension: int  # Of x, which the client checks.

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(("first", "second", "absolute"), self.about.shape)


class MetricSetup(Wrapping[WrappedReply]):
    """A request in z, with the metric. The client keeps it."""

    means: Array
    scales: Array


class MetricStep(Wrapping[WrappedReply]):
    """A request in z, in the metric that the client has kept."""
