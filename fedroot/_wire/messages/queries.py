"""Questions about a client's operator, which belong to no algorithm."""

from fedroot._types import Array
from fedroot._wire.totals import Largest, Veto
from fedroot.messages import Query, Reply


class TraitCounts(Reply):
    """How many operators have each trait. See `Traits` for their meaning."""

    resolvent: int
    jacobian: int
    objective: int
    buffers: int
    symmetric: int
    monotone: int
    nonmonotone: int
    set_valued: int
    kinks: int
    rows: int
    outputs: int
    squared_outputs: int  # Their sum shows whether all clients have as many outputs.
    bias: int
    dtypes: dict[str, int]
    optimisers: int | None = None  # Networks that have one for their local steps.


class Describe(Query[TraitCounts]):
    pass


class Evaluation(Reply):
    value: Array  # G_i x
    size: float  # ‖G_i x‖
    objective: float | None
    metric: dict[str, float] | None = None  # A deployed site adds its `metric_sums`.


class Evaluate(Query[Evaluation]):
    x: Array


class Progress(Reply):
    value: Array  # G_i x
    size: float  # ‖G_i x‖
    failed: Veto  # Whether x is out of G_i's domain.


class MeasureProgress(Query[Progress]):
    x: Array


class Lipschitz(Reply):
    largest: Largest


class EstimateLipschitz(Query[Lipschitz]):
    x: Array


class Violations(Reply):
    count: int


class ProbeMonotonicity(Query[Violations]):
    x: Array


class ProbeGradient(Query[Violations]):
    """Whether G_i proves near x not to be the gradient of a convex function."""

    x: Array


class Buffers(Reply):
    """Statistics that are averaged and not optimised, times the client's weight."""

    buffer: dict[str, Array]


class GatherBuffers(Query[Buffers]):
    x: Array
