"""The messages of FedQuasiNewton."""

from fedroot._types import Array
from fedroot._wire.totals import Veto
from fedroot.messages import Query, Reply


class Derivatives(Reply):
    """An objective and its derivatives at x. A client that is `outside` sends nothing else."""

    outside: Veto = 0  # Whether the objective is above the ceiling there, or undefined.
    objective: float = 0.0
    size: float = 0.0  # |objective|
    # A linear model leaves its L2 penalty out of the vectors, which then are as sparse as its
    # rows, and sends the penalty's strength.
    gradient: Array | None = None
    ridge: float = 0.0
    diagonal: Array | None = None  # Of a linear model's Hessian.
    bias_column: Array | None = None


class Differentiate(Query[Derivatives]):
    x: Array
    ceiling: float | None  # None at the start, where the objective must be defined.
    linear: bool
    bias: bool

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        wanted = {"diagonal": self.linear, "bias_column": self.linear and self.bias}
        return {name: (0,) for name in wanted if not wanted[name]}
