"""The messages of FedAvg, FedProx and SCAFFOLD."""

from fedroot._types import Array
from fedroot._wire.totals import Largest
from fedroot.messages import Query, Reply, Request, per_client


class Sizes(Reply):
    weight: float
    steps: int  # In a round.
    squared_steps: int
    largest_weight: Largest
    lipschitz: Largest
    batch_lipschitz: Largest


class Survey(Query[Sizes]):
    epochs: int
    batch_size: int
    x: Array | None  # Where to estimate Lipschitz constants, if they are needed.


class Shares(Reply):
    share: float  # How much the client's move counts.
    excess: Array  # By how much share / p exceeds each threshold.


class WeighShares(Query[Shares]):
    epochs: int
    batch_size: int
    mean_steps: float
    thresholds: Array
    p: float = per_client()

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        return {"excess": self.thresholds.shape}


class Move(Reply):
    dy: Array  # The client's move, times its share.
    share: float


class LocalSteps(Query[Move]):
    x: Array
    lr: float
    mu: float
    epochs: int
    batch_size: int
    mean_steps: float
    seed: int
    round: int
    client: int = per_client()
    p: float = per_client()


class ControlVariate(Reply):
    c: Array  # weight_i·c_i


class ScaffoldSetup(Request[ControlVariate]):
    dimension: int


class ScaffoldMove(Move):
    weight: float
    # weight_i·(y − x)/h_i. With equal probabilities the server can work that out from dy.
    velocity: Array | None


class ScaffoldStep(LocalSteps, Request[ScaffoldMove]):
    _stateful = True

    c: Array
    equal_probabilities: bool

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        return {"velocity": (0,)} if self.equal_probabilities else {}
