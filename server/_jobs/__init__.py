"""Simulated runs: what they solve, their options, and how they are put together."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.server._jobs.assembly import new_run, start_engine, traits_of
    from fedroot.server._jobs.assignments import read_assignments
    from fedroot.server._jobs.controls import Controls
    from fedroot.server._jobs.job import Job, stored_options
    from fedroot.server._jobs.options import RunOptions
    from fedroot.server._jobs.own_options import (
        OwnOptions,
        checked_strategy,
        given_arguments,
        with_options,
    )
    from fedroot.server._jobs.task import Task
    from fedroot.server._jobs.workload import Workload

__getattr__ = front_door(__name__)
