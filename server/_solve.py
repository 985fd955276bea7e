"""`solve`: a simulated federation in one call."""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from fedroot import _checks
from fedroot._errors import InputError
from fedroot._types import Operator
from fedroot.server._engines import checked_operators
from fedroot.server._jobs import Job, OwnOptions, Task, checked_strategy
from fedroot.server._run import Console, Result, evaluator, gentle_interrupt, observer
from fedroot.strategies import Strategy, starting_point


@_checks.known_arguments
def solve(
    operators: Iterable[Operator],
    x0: ArrayLike,
    strategy: Strategy | None = None,
    *,
    rounds: int = 100,
    tol: float | None = None,
    engine: str = "ray",
    ray_address: str | None = None,
    client_resources: dict[str, float] | None = None,
    dropout: float = 0.0,
    timeout: float | None = None,
    secure: bool = False,
    score_every: int | None = None,
    evaluate: Callable[..., Mapping[str, Any] | None] | None = None,
    callback: Callable[..., object] | None = None,
    progress: bool = False,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Result:
    """Find x with 0 ∈ (1/n) Σ G_i(x) + T(x), with one simulated client per operator G_i.

    operators: a list, or `Clients(n, load)` to make each one where it runs.
    strategy: from `fedroot.strategies`; it holds the resolvent of T. By default `Auto()`.
    rounds, tol: stop after so many rounds, or at this residual. The residual is
        ‖x − J(x − Gx, 1)‖ over its value at x0.
    engine: "ray" spreads clients over all cores, or over the cluster at `ray_address`; "local"
        runs them in this process.
    client_resources: what Ray reserves for each client while it works, such as
        `{"num_cpus": 1, "num_gpus": 0.25}`. By default that is one CPU.
    dropout: lose this share of requests, and of replies.
    timeout: ignore a reply that takes more seconds than this.
    secure: mask the replies, as a deployment does, so that the strategy gets only sums over groups
        of three or more clients. A cohort is then whole groups.
    score_every: compute the residual, which calls every operator, only every so many rounds. By
        default that is every round, and less often with over 1,000 clients and small cohorts.
    evaluate: called with x at each scored round. It returns a dict of numbers, which become
        columns of the history and plots of the report.
    callback: called with each row of the history and the answer at that round. It, or `evaluate`,
        ends the run by raising StopIteration. If either has a parameter `buffers`, it also gets
        the clients' mean statistics, such as BatchNorm's.
    progress: show the round and the residual while the run goes on.
    out: a folder for the history, the answer, checkpoints and the report, as `fedroot run` writes.
    resume: go on with the run that `out` holds, if it holds one. Raise `rounds` to extend it.
    overwrite: replace the run that `out` holds.

    Ctrl-C ends the run after the current round, and a second Ctrl-C ends it at once. Either way
    the run so far is returned, with the status "interrupted".

    >>> from fedroot.strategies import AcFedDR
    >>> operators = [lambda x, a=a: x - a for a in (1.0, 2.0, 6.0)]
    >>> solve(operators, [0.0], AcFedDR(), rounds=500, tol=1e-6, engine="local").x.round(3)
    array([3.])
    """
    operators, strategy = checked_operators(operators), checked_strategy(strategy)
    folder = output_folder(out, resume, overwrite)
    options = OwnOptions(
        strategy,
        seed=strategy.options["seed"],
        rounds=rounds,
        tol=tol,
        engine=engine,
        ray_address=ray_address,
        client_resources=client_resources,
        dropout=dropout,
        timeout=timeout,
        secure=secure,
        score_every=score_every,
    )
    job = Job(
        Task(operators, starting_point(x0)),
        options,
        evaluators=[] if evaluate is None else [evaluator(evaluate)],
        observers=[] if callback is None else [observer(callback)],
    )
    taken = folder is not None and (folder / "run.json").exists()
    if taken and not (resume or overwrite):
        raise InputError(
            f"{folder} already holds a run. Pass resume=True to go on with it, overwrite=True to "
            "replace it, or another out."
        )
    with gentle_interrupt() as interrupted:
        console = Console(interrupted, quiet=not _checks.flag("progress", progress))
        with console.following(job, strategy.name) as job:
            if folder is None:
                return job.run()
            if taken and resume:
                return job.resume(folder)
            return job.start(folder, overwrite=overwrite)


def output_folder(out: Any, resume: Any, overwrite: Any) -> Path | None:
    """The folder that a call from Python is to write, if the three arguments make sense."""
    if _checks.flag("resume", resume) & _checks.flag("overwrite", overwrite):
        raise InputError("resume keeps an earlier run and overwrite deletes it. Pass only one.")
    if out is None:
        if resume or overwrite:
            raise InputError(f"{'resume' if resume else 'overwrite'} needs a folder. Pass out.")
        return None
    if not isinstance(out, (str, os.PathLike)) or not os.fspath(out):
        raise InputError(f"out must be the path of a folder, not {out!r}.")
    return Path(out).expanduser()
