"""The options of a run on a data set, as run.json stores them."""

from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

from fedroot import _checks, _models, strategies
from fedroot._algorithms import STRATEGY_NAMES
from fedroot._errors import InputError
from fedroot._types import Resolvent
from fedroot.data import DataSpec, formula_of
from fedroot.server._jobs.controls import Controls
from fedroot.strategies import Strategy

STD_ERRORS = ("model", "robust", "cluster")


def strategy_class(name: str) -> type[Strategy]:
    """A built-in strategy by its name, or one that is installed, as MODULE:CLASS."""
    if ":" in name:
        if not issubclass(kind := _models.installed_class(name), Strategy):
            raise InputError(f"{name} is not a subclass of fedroot.strategies.Strategy.")
        return kind
    if name not in STRATEGY_NAMES:
        raise _checks.unknown("strategy", name, STRATEGY_NAMES)
    return getattr(strategies, STRATEGY_NAMES[name], None) or strategies.NAMED[name]


@dataclass(frozen=True)
class RunOptions(Controls):
    """`parameters` go to the strategy and `settings` to the model. Making one checks it."""

    data: DataSpec
    strategy: str = "auto"
    parameters: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    l1: float = 0.0
    l2: float | None = None
    fraction: float = 0.2
    sampling: str = "shuffle"
    min_replies: int = 1
    std_errors: str | None = None

    def __post_init__(self) -> None:
        _checks.number("--l1", self.l1, least=0)
        _checks.optional("--l2", self.l2, least=0)
        _checks.number("--fraction", self.fraction, above=0, most=1)
        super().__post_init__()
        self.make_strategy(None)
        self._check_inference()

    def _check_inference(self) -> None:
        penalised, formula = bool(self.l1 or self.l2), self.data.formula is not None
        if formula:
            formula_of(self.data)
            object.__setattr__(self, "data", replace(self.data, penalised=penalised))
        if self.std_errors not in (None, *STD_ERRORS):
            raise _checks.unknown("--std-errors", str(self.std_errors), STD_ERRORS)
        if self.std_errors and (penalised or not formula):
            raise InputError("--std-errors needs a --formula, and no penalty by --l1 or --l2.")

    def make_strategy(self, resolvent: Resolvent | None) -> Strategy:
        kind = strategy_class(self.strategy)
        for name in self.parameters:
            if name not in kind._parameter_names():
                raise _checks.unknown(f"{self.strategy} parameter", name, kind._parameter_names())
        return kind(
            resolvent=resolvent,
            fraction_train=self.fraction,
            sampling=self.sampling,
            seed=self.seed,
            min_replies=self.min_replies,
            **self.parameters,
        )

    def with_parameters(self, **values: Any) -> Self:
        return replace(self, parameters=self.parameters | values)

    def with_strategy(self, strategy: Strategy) -> Self:
        return replace(self, strategy=strategy.name)

    def model_arguments(self, rows: int, **of_data: Any) -> dict[str, Any]:
        """The keyword arguments of `_models.build`, given a preparation's `model_options`."""
        usual_l2 = 1 / rows if self.data.formula is None else 0.0
        return {
            **of_data,
            "l1": self.l1,
            "l2": usual_l2 if self.l2 is None else self.l2,
            "seed": self.data.seed,
            "settings": self.settings,
        }

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    def resumed(self, folder: Path, stored: dict[str, Any]) -> dict[str, Any]:
        """run.json's options from now on. The data's paths stay as they were typed."""
        if "data" not in stored:
            raise InputError(f"A Python program began the run in {folder}, and only it can go on.")
        then, free = RunOptions.from_json(stored), ("data", *Controls.MAY_CHANGE)
        for name in (each.name for each in fields(self) if each.name not in free):
            if getattr(then, name) != getattr(self, name):
                raise InputError(
                    f"The run in {folder} has {name}={getattr(then, name)!r}, not "
                    f"{getattr(self, name)!r}. Give the same options, or start a new run."
                )
        if then.data.problem != self.data.problem:
            raise InputError(f"The run in {folder} is of another --problem. Start a new run.")
        return self.to_json() | {"data": stored["data"]}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "RunOptions":
        data = DataSpec.from_json(stored["data"])
        return cls(**{**stored, "data": data})
