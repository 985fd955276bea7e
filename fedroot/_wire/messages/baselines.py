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
    # The rest is only for networks. These count the clients that have an optimiser of their own,
    optimisers: int | None = None
    irregular: int | None = None  # that take no plain steps of a known length with it,
    adaptive: int | None = None  # and whose steps do not even grow with the gradient.
    # How many clients have a learning rate or a DataLoader, with the values and their squares.
    lrs: int | None = None
    lr: float | None = None
    squared_lr: float | None = None
    loaders: int | None = None
    batch_size: int | None = None
    squared_batch_size: int | None = None


class Survey(Query[Sizes]):
    epochs: int
    batch_size: int
    x: Array | None  # Where to estimate Lipschitz constants, if they are needed.
    sampled: bool  # Whether a round leaves clients out. Only then is the largest weight needed.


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
    mean_steps: float  # 0 leaves each client's steps as they are.
    seed: int
    round: int
    client: int = per_client()
    p: float = per_client()


class ClippedSteps(LocalSteps):
    """The move is cut to this length, and every client's share is 1."""

    clipping_norm: float


class SingleMoves(Reply):
    """Each client files its entries under its own index, so the total keeps them apart."""

    dy: dict[str, Array]
    share: dict[str, float]
    loss: dict[str, float]  # The mean over its rows, before the steps.


class SingleSteps(LocalSteps, Query[SingleMoves]):
    """For Flower's strategies, which read single replies."""

    loss: bool


class ControlVariate(Reply):
    c: Array  # weight_i·c_i


class ScaffoldSetup(Request[ControlVariate]):
    dimension: int


class ScaffoldMove(Move):
    weight: float
    # weight_i·(y − x)/h_i, or what stands for it. None if the server can work it out from dy.
    velocity: Array | None


class ScaffoldStep(LocalSteps, Request[ScaffoldMove]):
    _stateful = True

    c: Array
    implied: bool  # Whether dy implies the velocity.

    def shapes(self, dimension: int) -> dict[str, tuple[int, ...]]:
        return {"velocity": (0,)} if self.implied else {}
