"""Which of the strategies that the command line names can run on a data set."""

from collections.abc import Sequence
from dataclasses import replace

from fedroot._errors import InputError
from fedroot.experiments._compare.fairness import in_one_metric
from fedroot.experiments._tuning import settled
from fedroot.server import Job, RunOptions, Workload


def runnable_jobs(
    workload: Workload, wanted: Sequence[RunOptions], optional: bool
) -> tuple[dict[str, Job], dict[str, str]]:
    """The jobs that can run, and why each other strategy was left out.

    Only an `optional` one is left out, and not if the user set a parameter of it. FedNewton is
    also left out where `auto` would not take it.
    """
    kept, left_out = {}, {}
    for options in wanted:
        try:
            Job(workload, options)
        except InputError as error:
            if not optional or options.parameters.keys() - {"metric"}:
                raise
            left_out[options.strategy] = str(error)
            continue
        if optional and options.strategy == "newton":
            choice, reason = settled(Job(workload, replace(options, strategy="auto")))
            if choice.strategy != "newton":
                why = reason.partition(": ")[2]
                left_out["newton"] = f"{why[0].upper()}{why[1:]} Name it in --strategies to run it."
                continue
        kept[options.strategy] = options
    if not kept:  # Then the cause is in the options, and AcFedDR, which takes any problem, met it.
        raise InputError(left_out.get("acfeddr") or next(iter(left_out.values())))
    return {name: Job(workload, each) for name, each in in_one_metric(kept).items()}, left_out
