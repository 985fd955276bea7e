"""Figure 6: federated logistic regression through the Flower strategies (section 6.5)."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fedroot import strategies
from fedroot._types import Array
from fedroot.experiments._figures import sources
from fedroot.experiments._figures.contenders import optimistic
from fedroot.experiments._figures.plan import Contender, Figure, Panel, Parameters, Problem, Size
from fedroot.problems import Logistic, federate
from fedroot.server import solve

_CLIENTS = {"w7a": 30, "a9a": 20, sources.STAND_IN: 10}
# The split, and the share of clients in a round (None for one client).
_SETTINGS = [("iid", 0.2), ("iid", None), ("label", 0.2)]
_SMALLEST_BATCH = 10


def figure(size: Size) -> Figure:
    real = size == "full" or (size == "quick" and sources.at_hand("w7a", "a9a"))
    instances, rounds = {"full": (5, 50), "quick": (1, 50), "tiny": (1, 10)}[size]
    panels = []
    for split, share in _SETTINGS:
        for name in ("w7a", "a9a") if real else (sources.STAND_IN,):
            fraction = share or 1 / _CLIENTS[name]
            label = ", ".join(
                [
                    name,
                    "even split" if split == "iid" else "split by label",
                    f"{share:.0%} a round" if share else "one client a round",
                ]
            )
            build = partial(_operators, name, split)
            problem = Problem(label, build, range(rounds + 1), instances)
            tuned_on = Problem(label, build, range(51), instances=1 if real else 3)
            panels.append(Panel(problem, tuned_on, _contenders(fraction, split)))
    notes = [] if real else [sources.stand_in_note("w7a", "a9a")]
    return Figure(6, "Federated logistic regression", "rounds", "‖Gx‖ / ‖Gx⁰‖", panels, notes)


def _operators(name: str, split: str, seed: int) -> list[Logistic]:
    shards = sources.unit_rows(name, _CLIENTS[name], split, seed)
    return federate(Logistic, [(shard.X, shard.y) for shard in shards])


def _contenders(p: float, split: str) -> list[Contender]:
    """Each search starts from long local work on an even split, and from short on the other."""
    even = split == "iid"
    spaces: dict[str, tuple[Parameters, Callable[..., Parameters]]] = {
        "FedAvg": (
            {"lr": 4 if even else 0.2, "batch": 64 if even else 512},
            lambda lr, batch: {"lr": lr, "batch_size": max(_SMALLEST_BATCH, round(batch))},
        ),
        "FedOG": (
            {"lam": 5 if even else 2, "step": 1, "mu": 1},
            lambda lam, step, mu: {"lam": lam, **optimistic(p, step, mu)},
        ),
        "AcFedDR": (
            {"beta": 5000 if even else 40, "step": 1.5, "excess": 2},
            lambda beta, step, excess: {"beta": beta, "omega": step * beta * p, "r": 3 + excess},
        ),
    }
    return [Contender(name, *space, partial(_run, name, p)) for name, space in spaces.items()]


def _run(
    name: str,
    fraction: float,
    operators: list[Logistic],
    parameters: Parameters,
    steps: range,
    seed: int,
) -> Array:
    strategy = getattr(strategies, name)(
        **parameters, fraction_train=fraction, sampling="independent", seed=seed
    )
    x0 = np.zeros(operators[0].dimension)
    result = solve(operators, x0, strategy, rounds=steps[-1], engine="local")
    if result.status == "interrupted":  # Half a curve must not be stored as a finished one.
        raise KeyboardInterrupt
    return np.array([row["residual"] for row in result.history])
