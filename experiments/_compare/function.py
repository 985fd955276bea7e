"""`compare`: several strategies on a user's own operators, in one call."""

import inspect
import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

from numpy.typing import ArrayLike

from fedroot import _checks, server
from fedroot._errors import InputError
from fedroot._types import Operator
from fedroot.experiments._compare.comparison import Comparison
from fedroot.experiments._compare.fairness import (
    COHORT_OPTIONS,
    in_one_metric,
    on_same_cohorts,
    other_cohorts,
)
from fedroot.experiments._compare.job import ComparisonJob, repeated_seeds
from fedroot.experiments._report import compared_runs, write_report
from fedroot.experiments._tuning import TRIALS, free_axes
from fedroot.server import Console, Controls, Job, OwnOptions, Task
from fedroot.strategies import Strategy, starting_point


def compare(
    operators: Iterable[Operator],
    x0: ArrayLike,
    strategies: Mapping[str, Any] | Sequence[Any],
    *,
    repeats: int = 1,
    tune: bool | Mapping[str, Sequence[str]] = False,
    trials: int | None = None,
    same_cohorts: bool = True,
    evaluate: Callable[..., Mapping[str, Any] | None] | None = None,
    callback: Callable[..., object] | None = None,
    progress: bool = False,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> Comparison:
    """Run several strategies on the same clients and cohorts, and report how they did.

    strategies: a dict from names to strategies, which may be ours, your own or Flower's. In a list
        they go by their own names.
    repeats: run so many seeds, which change the cohorts, the minibatches and the lost messages.
    tune: search for the parameters that you did not give. A dict such as `{"mine": ["alpha"]}`
        does the same, but names what to search for some strategies.
    trials: the trial runs that each strategy gets for tuning; 30 by default.
    same_cohorts: the options `fraction_train`, `sampling`, `probabilities` and `seed` hold for all
        strategies, whether you give them here or to one of them. With False, each strategy keeps
        its own, and only the seeds are shared.
    callback: as in `solve`. Its row also has the run's `strategy` and `seed`, and StopIteration
        ends only that run. Tuning calls neither it nor `evaluate`.
    out: a folder for the report, with a subfolder for each run.
    resume: go on with the comparison that `out` holds, if it holds one. Finished runs and searches
        are kept. You may add strategies, repeats or rounds.

    `evaluate`, `progress`, `overwrite` and all other options, such as `rounds` and `engine`, are
    those of `solve`. Ctrl-C returns the runs so far.

    >>> from fedroot.strategies import AcFedDR, FedAvg
    >>> operators = [lambda x, a=a: a * (x - a) for a in (1.0, 2.0, 6.0)]
    >>> both = compare(operators, [0.0], [AcFedDR(), FedAvg()], repeats=2, engine="local")
    >>> both.results["acfeddr"][1].x.round(2)
    array([4.56])
    """
    _checks.keywords("compare", options, _known_arguments())
    task = Task(server.checked_operators(operators), starting_point(x0))
    folder, named = server.output_folder(out, resume, overwrite), _named(strategies)
    cohorts = {option: options.pop(option) for option in COHORT_OPTIONS if option in options}
    if _checks.flag("same_cohorts", same_cohorts):
        named = on_same_cohorts(named, cohorts)
        if others := other_cohorts(named, len(task.operators)):
            warnings.warn(
                f"{others[0]} and {next(iter(named))} do not meet the same cohorts. One of them "
                "draws its own, or asks for more clients, as Flower's min_train_nodes does.",
                stacklevel=2,
            )
    elif extra := sorted(cohorts.keys() - {"seed"}):
        raise InputError(f"With same_cohorts=False, give {extra[0]} to each strategy.")
    first = _checks.whole("seed", cohorts.get("seed", _first_seed(named)), least=0)
    own = in_one_metric({name: OwnOptions(s, seed=first, **options) for name, s in named.items()})
    evaluators = [] if evaluate is None else [server.evaluator(evaluate)]
    jobs = {name: Job(task, each, evaluators=evaluators) for name, each in own.items()}
    if callback is not None:
        server.observer(callback)  # A wrong one is refused before the search, and not after it.
    if folder is not None and compared_runs(folder) and not (resume or overwrite):
        raise InputError(
            f"{folder} already holds a comparison. Pass resume=True to go on with it, "
            "overwrite=True to replace it, or another out."
        )
    with server.gentle_interrupt() as interrupted:
        job = ComparisonJob(
            folder,
            jobs,
            repeated_seeds("repeats", first, repeats),
            Console(interrupted, quiet=not _checks.flag("progress", progress)),
            trials=_trials(tune, trials),
            searched=_searched(tune, own),
            callback=callback,
            overwrite=overwrite,
            resume=resume,
        )
        job.run()
    return _outcome(job)


def _outcome(job: ComparisonJob) -> Comparison:
    if not job.runs and job.interrupted:
        raise KeyboardInterrupt
    if len(job.errors) == sum(map(len, job.results.values())):
        raise job.errors[0]
    if job.errors:
        warnings.warn(f"A run failed, and the others went on. {job.errors[0]}", stacklevel=3)
    with server.gentle_interrupt():  # A late Ctrl-C must not cost the results.
        report = job.folder and write_report(job.folder, job.study)
    return Comparison(job.results, job.study, report)


def _known_arguments() -> list[str]:
    *own, _ = inspect.signature(compare).parameters
    of_solve = inspect.signature(server.solve).parameters
    return [*own, *COHORT_OPTIONS, *(f.name for f in fields(Controls) if f.name in of_solve)]


def _named(strategies: Any) -> dict[str, Strategy]:
    if isinstance(strategies, Mapping):
        pairs = [(name, server.checked_strategy(each)) for name, each in strategies.items()]
    elif isinstance(strategies, (list, tuple)):
        pairs = [(each.name, each) for each in map(server.checked_strategy, strategies)]
    else:
        pairs = []
    if not pairs:
        raise InputError(
            "strategies must be a dict such as {'ours': AcFedDR(), 'base': FedAvg()} or a list, "
            f"with at least one strategy, not {strategies!r}."
        )
    for name, _ in pairs:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"A strategy's name must be one line of text, not {name!r}.")
    # Each name becomes a folder, and many file systems do not tell upper from lower case.
    [(name, count)] = Counter(name.lower() for name, _ in pairs).most_common(1)
    if count > 1:
        raise InputError(f"Two strategies are called {name!r}. Give a dict with a name for each.")
    return dict(pairs)


def _first_seed(strategies: Mapping[str, Strategy]) -> int:
    """The seed that any strategy was given. The repeats count up from it."""
    seeds = {each.options["seed"] for each in strategies.values()} - {0}
    if len(seeds) > 1:
        raise InputError("The strategies have different seeds. Give compare one, and repeats.")
    return seeds.pop() if seeds else 0


def _trials(tune: Any, trials: int | None) -> int:
    if isinstance(tune, Mapping) or _checks.flag("tune", tune):
        return TRIALS if trials is None else _checks.whole("trials", trials, least=2)
    if trials is not None:
        raise InputError("trials is the budget for tuning. Add tune=True, or drop trials.")
    return 0


def _searched(tune: Any, options: Mapping[str, OwnOptions]) -> dict[str, Sequence[str]]:
    searched = dict(tune) if isinstance(tune, Mapping) else {}
    for name, parameters in searched.items():
        if name not in options:
            raise _checks.unknown("strategy to tune", str(name), options)
        if not isinstance(parameters, (list, tuple)):
            raise InputError(f"tune[{name!r}] must be a list of parameters' names.")
        free_axes(options[name], parameters)
    return searched
