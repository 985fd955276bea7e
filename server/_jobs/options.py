"""The options of a run on a data set, as run.json stores them."""

import difflib
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

from fedroot import _checks, strategies
from fedroot._algorithms import ALGORITHMS
from fedroot._errors import InputError
from fedroot._types import Resolvent
from fedroot.data import DataSpec
from fedroot.server._solve import check_limits
from fedroot.strategies import Strategy


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones."""
    known = list(known)
    close = difflib.get_close_matches(name.lower(), known, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    choices = f"Choose from {', '.join(known)}." if known else "There are none to set."
    return InputError(f"Unknown {kind} {name!r}.{hint} {choices}")


def strategy_class(name: str) -> type[Strategy]:
    if name not in ALGORITHMS:
        raise unknown("strategy", name, ALGORITHMS)
    return getattr(strategies, ALGORITHMS[name])


@dataclass(frozen=True)
class RunOptions:
    """`parameters` go to the strategy and `settings` to the model. Making one checks it."""

    data: DataSpec
    strategy: str = "auto"
    parameters: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    l1: float = 0.0
    l2: float | None = None
    fraction: float = 0.2
    sampling: str = "shuffle"
    rounds: int = 100
    tol: float | None = None
    seed: int = 0
    engine: str = "ray"
    ray_address: str | None = None
    dropout: float = 0.0
    timeout: float | None = None
    min_replies: int = 1
    score_every: int = 1

    def __post_init__(self) -> None:
        _checks.number("--l1", self.l1, least=0)
        _checks.optional("--l2", self.l2, least=0)
        _checks.number("--fraction", self.fraction, above=0, most=1)
        check_limits(self.rounds, self.tol, self.dropout, self.timeout, self.score_every)
        self.make_strategy(None)

    def make_strategy(self, resolvent: Resolvent | None) -> Strategy:
        kind = strategy_class(self.strategy)
        for name in self.parameters:
            if name not in kind._parameter_names():
                raise unknown(f"{self.strategy} parameter", name, kind._parameter_names())
        return kind(
            resolvent=resolvent,
            fraction_train=self.fraction,
            sampling=self.sampling,
            seed=self.seed,
            min_replies=self.min_replies,
            **self.parameters,
        )

    def model_arguments(
        self, problem: str, features: int, classes: int, rows: int
    ) -> dict[str, Any]:
        """The keyword arguments of `_models.build`."""
        return {
            "problem": problem,
            "features": features,
            "classes": classes,
            "l1": self.l1,
            "l2": 1 / rows if self.l2 is None else self.l2,
            "seed": self.data.seed,
            "settings": self.settings,
        }

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "RunOptions":
        data = DataSpec.from_json(fields["data"])
        return cls(**{**fields, "data": data})
