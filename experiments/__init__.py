"""Comparisons, tuning, reports, the paper's figures and benchmarks.

Its public names are offered by `fedroot` itself.
"""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.experiments._benchmarks import CASES, LONG_CASES, Settings
    from fedroot.experiments._compare import (
        Comparison,
        ComparisonJob,
        check_free,
        compare,
        in_one_metric,
        repeated_seeds,
        runnable_jobs,
    )
    from fedroot.experiments._figures import Curve, figure, reproduce
    from fedroot.experiments._fit import Fit, fit
    from fedroot.experiments._report import (
        held_out_table,
        model_table,
        read_study,
        remarks,
        report_folder,
        results_table,
        scoring_cost,
        trouble,
        write_report,
    )
    from fedroot.experiments._solve import solve
    from fedroot.experiments._tuning import TRIALS, tuned

__getattr__ = front_door(__name__)
