"""What the strategies of a comparison have in common: their cohorts and their metric."""

from collections.abc import Mapping
from typing import Any, TypeVar

from fedroot._errors import InputError
from fedroot.server import OwnOptions, RunOptions, given_arguments, with_options
from fedroot.strategies import Auto, FlowerStrategy, Strategy

_Options = TypeVar("_Options", RunOptions, OwnOptions)

COHORT_OPTIONS = ("fraction_train", "sampling", "probabilities", "seed")
# A step that is given in x means something else in the metric's coordinates.
_STEPS = {"beta", "omega", "lam", "eta", "lr", "preset"}
# These have no option for a metric, since they find their own.
_OWN_METRIC = ("auto", "newton", "quasi-newton")


def on_same_cohorts(
    strategies: Mapping[str, Strategy], chosen: Mapping[str, Any]
) -> dict[str, Strategy]:
    """The strategies, each with the `chosen` cohort options and with those that any was given."""
    usual: Mapping[str, Any] = Auto().options
    checked: Mapping[str, Any] = Auto(**chosen).options
    shared = {}
    for option in COHORT_OPTIONS:
        values = {name: dict(each.options)[option] for name, each in strategies.items()}
        given = {"compare": checked[option]} if option in chosen else {}
        given |= {
            n: v for n, v in values.items() if _was_given(strategies[n], option, usual[option])
        }
        # Flower's default of all clients may have been typed, so it goes before our own default.
        unusual = {name: value for name, value in values.items() if value != usual[option]}
        first, shared[option] = next(iter((given or unusual or values).items()))
        for name, value in given.items():
            if value != shared[option]:
                raise InputError(
                    f"{option} is {shared[option]!r} for {first} and {value!r} for {name}, so the "
                    "strategies would not meet the same cohorts. Give it once, or pass "
                    "same_cohorts=False to let each keep its own."
                )
    return {name: with_options(strategy, **shared) for name, strategy in strategies.items()}


def _was_given(strategy: Strategy, option: str, usual: Any) -> bool:
    flowers = isinstance(strategy, FlowerStrategy) and option == "fraction_train"
    defaults = (1.0,) if flowers else (usual,)
    return option in given_arguments(strategy) or dict(strategy.options)[option] not in defaults


def other_cohorts(strategies: Mapping[str, Strategy], clients: int) -> list[str]:
    """The strategies that draw other cohorts than the first one, in spite of the same options."""
    samplers = {name: each._sampler(clients) for name, each in strategies.items()}
    drawn = {name: [each.cohort(k) for k in (1, 2, 3)] for name, each in samplers.items()}
    return [name for name, cohorts in drawn.items() if cohorts != next(iter(drawn.values()))]


def in_one_metric(options: Mapping[str, _Options]) -> dict[str, _Options]:
    """The options, so that all strategies run in the shared metric or none does.

    A choice that the user made for one holds for the others. Without one, the strategies that
    would use it keep it only if all the others can have it too.
    """
    strategies = {name: each.make_strategy(None) for name, each in options.items()}
    takers = [name for name, s in strategies.items() if "metric" in s._parameter_names()]
    choices = {name: getattr(strategies[name], "_metric", None) for name in takers}
    wanted = {name: choice._wanted for name, choice in choices.items() if choice}
    free = [name for name in wanted if options[name].parameters.get("metric") is None]
    chosen = {wanted[name] for name in wanted if name not in free}
    if len(chosen) > 1:  # The metric itself is what is being compared.
        return dict(options)
    able = all(
        not (_STEPS & options[name].parameters.keys() or getattr(s, "_lr", None))
        if name in wanted
        else s.name in _OWN_METRIC
        for name, s in strategies.items()
    )
    use = chosen.pop() if chosen else able and any(wanted.values())
    return {
        name: each.with_parameters(metric="auto" if use else False)
        if name in free and wanted[name] != use
        else each
        for name, each in options.items()
    }
