"""The round loop, its engines, and the records that a run leaves."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.server import _deploy as deployment
    from fedroot.server._engines import (
        Clients,
        checked_operators,
        open_engine,
        ray_session,
    )
    from fedroot.server._jobs import (
        Controls,
        Job,
        OwnOptions,
        RunOptions,
        Task,
        Workload,
        checked_strategy,
        given_arguments,
        new_run,
        read_assignments,
        start_engine,
        stored_options,
        traits_of,
        with_options,
    )
    from fedroot.server._run import (
        EXACT,
        OWN_COLUMNS,
        Console,
        Result,
        Row,
        Run,
        evaluator,
        gentle_interrupt,
        observer,
        printable,
        progress,
        say,
    )
    from fedroot.server._simulate import simulate
    from fedroot.server._solve import output_folder, solve
    from fedroot.server._storage import REPORT_FILES, RunFolder, already_at

__all__ = ["Result", "solve"]
__getattr__ = front_door(__name__)
