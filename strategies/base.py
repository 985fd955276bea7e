"""What a user subclasses to add an algorithm, and the options that every strategy takes."""

import inspect
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Never, Self, TypedDict

from fedroot import _checks
from fedroot._errors import InputError
from fedroot._types import Array, Resolvent
from fedroot.strategies._runtime import (
    SAMPLINGS,
    Federation,
    FlowerRounds,
    GroupSampler,
    Rule,
    Sampler,
    ShuffleSampler,
    Traits,
    WeightedSampler,
)


class Options(TypedDict, total=False):
    """The keyword arguments that every strategy takes; see `Strategy`."""

    resolvent: Resolvent | None
    fraction_train: float
    sampling: str
    probabilities: Sequence[float] | None
    seed: int
    min_replies: int
    min_available_nodes: int


class Strategy(FlowerRounds):
    """An algorithm with its options. It holds nothing of a run: `begin` makes a `Rule` for each.

    resolvent: `(v, step)` ↦ (I + step·T)⁻¹v; by default T = 0.
    fraction_train: the share of clients in each round's cohort.
    sampling: "shuffle" (everyone once per cycle) or "independent" (a fresh draw each round).
    probabilities: unequal chances of being drawn, one positive weight per client. They are scaled
        to sum to the cohort's size, and rounds are then independent.
    seed: fixes the cohorts and any minibatches.
    min_replies: a round with fewer sound replies changes nothing.
    min_available_nodes: how many nodes `start` waits for, if they do not say how many they are.

    A subclass defines `begin`, and may set these class attributes:

    client: its client half, a subclass of `fedroot.clients.Client`. Clients know the built-in ones.
    name: what results and checkpoints call it. By default that is the class's name in lower case.
    takes_set_valued: whether it uses only the operators' resolvents.
    step_parameter: the parameter to lower if a run diverges.
    """

    client: ClassVar[type | None] = None
    name: ClassVar[str]
    takes_set_valued: ClassVar[bool] = False
    step_parameter: str = ""
    _takes_local_steps: ClassVar[bool] = True  # In a round, or inside a resolvent.
    options: Options
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "begin" in vars(cls) and "name" not in vars(cls):
            cls.name = cls.__name__.lower()

    def __new__(cls, *positional: Any, **keywords: Any) -> Self:
        strategy = super().__new__(cls)
        strategy._arguments = positional, keywords
        return strategy

    def __init__(
        self,
        *,
        resolvent: Resolvent | None = None,
        fraction_train: float = 0.2,
        sampling: str = "shuffle",
        probabilities: Sequence[float] | None = None,
        seed: int = 0,
        min_replies: int = 1,
        min_available_nodes: int = 1,
        **unknown: Never,
    ) -> None:
        known = [*self._parameter_names(), *Options.__annotations__]
        _checks.keywords(type(self).__name__, unknown, [k for k in known if k not in unknown])
        if resolvent is not None and not callable(resolvent):
            raise InputError(f"resolvent must be a callable (v, step), not {resolvent!r}.")
        if isinstance(resolvent, type):
            raise InputError(f"resolvent is a class. Pass an instance: {resolvent.__name__}(…).")
        if sampling not in SAMPLINGS:
            raise InputError(f"sampling must be {' or '.join(SAMPLINGS)}, not {sampling!r}.")
        if probabilities is not None:
            probabilities = [_checks.number("Each probability", p, above=0) for p in probabilities]
        self.options = {
            "resolvent": resolvent,
            "fraction_train": _checks.number("fraction_train", fraction_train, above=0, most=1),
            "sampling": sampling,
            "probabilities": probabilities,
            "seed": _checks.whole("seed", seed, least=0),
            "min_replies": _checks.whole("min_replies", min_replies, least=1),
            "min_available_nodes": _checks.whole(
                "min_available_nodes", min_available_nodes, least=1
            ),
        }

    def check(self, traits: Traits, dimension: int) -> None:
        """Raise InputError if the operators lack something that this strategy needs."""
        if traits.set_valued and not self.takes_set_valued:
            raise InputError(
                f"{type(self).__name__} needs single-valued operators, and these are set-valued "
                "(as the hinge loss is). Use AcFedDR, which works through their resolvents."
            )

    @abstractmethod
    def begin(self, x0: Array, federation: Federation) -> Rule:
        """The rule of a new run from the flat vector x0.

        To choose parameters, it may put a `Query` to all clients with `federation.total`.
        """

    @property
    def _label(self) -> str:
        """What messages and reports call it: its class, or the class that it stands in for."""
        return self.name if "name" in vars(self) else type(self).__name__

    def _examine(self, x0: Array, federation: Federation) -> Traits:
        """The traits, with anything added that `_select` has to ask the clients for."""
        return federation.traits

    def _select(self, traits: Traits, dimension: int) -> tuple["Strategy", str]:
        """The strategy that does the work, and why if it is another one."""
        return self, ""

    def _as_begun(self, name: str) -> "Strategy":
        """This strategy, for a run that the strategy of that name began."""
        return self

    def _resume(self, rule: Rule) -> None:
        """Give a rule from a checkpoint whatever its fields could not hold."""

    def _with(self, **changes: Any) -> Self:
        """A new strategy of this class, made with some other arguments."""
        positional, keywords = self._arguments
        names = list(inspect.signature(type(self)).parameters)
        return type(self)(**dict(zip(names, positional, strict=False)) | keywords | changes)

    @classmethod
    def _parameter_names(cls) -> list[str]:
        """The constructor's arguments beyond `Options`."""
        _, *parameters = inspect.signature(cls.__init__).parameters.values()
        named = [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        return [name for name in named if name not in Options.__annotations__]

    def _sampler(self, clients: int, groups: Sequence[Sequence[int]] = ()) -> Sampler:
        return self._drawing(self.options["fraction_train"], clients, groups)

    def _drawing(self, fraction: float, clients: int, groups: Sequence[Sequence[int]]) -> Sampler:
        seed = self.options["seed"]
        if (weights := self.options["probabilities"]) is not None:
            if groups:
                raise InputError(
                    "Under masking a cohort is whole groups of sites, so single sites cannot have "
                    "their own probabilities. Leave out probabilities, or do not mask."
                )
            sampler: Sampler = WeightedSampler(clients, fraction, seed, weights)
        else:
            kind = ShuffleSampler if self.options["sampling"] == "shuffle" else Sampler
            sampler = kind(len(groups) or clients, fraction, seed)
            sampler = GroupSampler(groups, sampler) if groups else sampler
        if self.options["min_replies"] > sampler.size:
            raise InputError(
                f"min_replies is {self.options['min_replies']}, but a cohort has only "
                f"{sampler.size} clients. Lower it, or raise the fraction."
            )
        return sampler
