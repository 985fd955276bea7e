"""What FedAvg, FedProx and SCAFFOLD share on the server: step sizes, and the weighted average."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Unpack

import numpy as np
from flwr.app import MetricRecord, RecordDict

from fedroot import _checks, _local_steps
from fedroot._flower import aggregate_arrayrecords
from fedroot._types import Array, Payload
from fedroot._wire.records import encode_arrays
from fedroot.strategies._base import BaseStrategy, Options
from fedroot.strategies._exchange import Request
from fedroot.strategies._federation import Federation

# A convex step stays stable when it is stretched by up to 2. This leaves a margin.
_MOST_STRETCH = 1.5


@dataclass
class LocalState:
    x: Array
    lr: float  # In the first round.
    mean_steps: float
    divisor: float  # Of a cohort's weighted sum of moves.
    mu: float = 0.0
    round: int = 1
    # For a default step: the direction of x's last move, and how much the moves have turned.
    # The step is lr / (1 + turns).
    heading: Array | None = None
    turns: float = 0.0


class LocalStrategy(BaseStrategy):
    """Clients run epochs of minibatch steps from the server's x, and the server averages."""

    _State: ClassVar[type] = LocalState
    _lower = "lr"
    _state: LocalState
    # A default step starts with lr·K·L ≤ _reach, and each turn counts _decay times its size.
    _reach: ClassVar[float] = 60.0
    _decay: ClassVar[float] = 1.0

    def __init__(
        self,
        *,
        lr: float | None = None,
        epochs: int = 5,
        batch_size: int = 32,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(**options)
        self._lr = _checks.optional("lr", lr, above=0)
        self._epochs = _checks.whole("epochs", epochs, least=1)
        self._batch_size = _checks.whole("batch_size", batch_size, least=1)

    def _start(self, x0: Array, federation: Federation) -> None:
        sampler, constants = self._setting.sampler, {}
        payload: Payload = {}
        if self._lr is None:
            payload = {"x": x0, "batch_size": self._batch_size}
            constants = {"lipschitz": 0.0, "batch_lipschitz": 0.0}
        expect = dict.fromkeys(("weight", "rows", *constants), ())
        survey = Request(f"{self._name}.survey", payload, expect, False, "query")
        weights, steps = np.empty((2, sampler.clients))
        for client, reply in federation.census(survey):
            weights[client] = reply["weight"]
            steps[client] = _local_steps.count(reply["rows"], self._epochs, self._batch_size)
            constants = {key: max(value, reply[key]) for key, value in constants.items()}
        mean_steps = float(steps.mean())
        shares = weights * np.maximum(1, mean_steps / steps)
        drawn = shares / [sampler.probability(client) for client in range(sampler.clients)]
        heaviest = np.sort(drawn)[-sampler.size :].sum()
        divisor = float(max(shares.sum(), heaviest / _MOST_STRETCH))
        lr = self._lr or self._first_step(mean_steps, **constants)
        self._state = self._State(x0, lr, mean_steps, divisor)

    def _first_step(self, steps: float, lipschitz: float, batch_lipschitz: float) -> float:
        """Stable on every minibatch, and so short that clients do not go all the way alone."""
        lipschitz = lipschitz or batch_lipschitz or 1.0
        # On a game, each step also spirals outwards, by a factor of up to 1 + (lr·L)²/2.
        stable = 1.5 if self._setting.traits.symmetric else 0.5 / math.sqrt(steps)
        return min(stable / max(lipschitz, batch_lipschitz), self._reach / (steps * lipschitz))

    def _move(self, x: Array) -> None:
        """Go to x, counting turns as in Kesten's rule.

        Moves that undo each other show that noise has overtaken progress.
        """
        s = self._state
        if self._lr is None and (length := np.linalg.norm(x - s.x)) > 0:
            heading = (x - s.x) / length
            if s.heading is not None:
                s.turns += max(0.0, self._turn(float(heading @ s.heading)))
            s.heading = heading
        s.x = x

    def _turn(self, cosine: float) -> float:
        traits = self._setting.traits
        if not traits.symmetric:
            return 1 - cosine  # On a game, moves that circle count too.
        # A loss that is not convex, as a network's, gains from long steps for much longer.
        return -cosine * self._decay * (1.0 if traits.monotone else 0.1)

    def _before_round(self, federation: Federation) -> None:
        self._state.round = federation.post.round

    def _step(self) -> float:
        return self._state.lr / (1 + self._state.turns)

    def _horizon(self, steps: float) -> float:
        return _local_steps.horizon(self._step(), steps, self._state.mean_steps, self._state.mu)

    def _request(self) -> Request:
        s = self._state
        payload = self._parameters() | {
            "x": s.x,
            "lr": self._step(),
            "mean_steps": s.mean_steps,
            "seed": self._options["seed"],
            "round": s.round,
        }
        expect = {"dy": s.x.shape, "weight": (), "steps": ()}
        return Request(f"{self._name}.step", payload, expect, stateful=False, numbered=True)

    def _average(self, replies: Mapping[int, Payload]) -> tuple[Array, float]:
        """The averaged point, and the h for which it is x − h·G(x) on average, to first order.

        Client i moves by about −h_i·G_i(x) / weight_i, so it counts weight_i / (h_i·p_i). The sum
        is divided by a constant: a cohort's own total would favour small and rare clients.
        """
        s, sampler = self._state, self._setting.sampler
        h, records, total = self._horizon(s.mean_steps), [], 0.0
        for client, reply in replies.items():
            share = reply["weight"] * h / self._horizon(reply["steps"])
            share /= sampler.probability(client)
            move, weight = encode_arrays({"dy": reply["dy"]}), MetricRecord({"share": share})
            records.append(RecordDict({"arrays": move, "metrics": weight}))
            total += share
        # Those who answered stand in for those who did not, as far as that is stable.
        stretch = total / s.divisor
        stretch = max(stretch, min(_MOST_STRETCH, stretch * sampler.size / len(replies)))
        mean = aggregate_arrayrecords(records, "share")["dy"].numpy()
        return s.x + stretch * mean, h * sampler.clients / s.divisor

    def _update(self, replies: Mapping[int, Payload]) -> None:
        self._move(self._resolve(*self._average(replies)))

    def _solution(self) -> Array:
        return self._state.x

    def _parameters(self) -> dict[str, Any]:
        return {"lr": self._step(), "epochs": self._epochs, "batch_size": self._batch_size}
