"""Comparisons of strategies, from Python and for the command line."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.experiments._compare.comparison import Comparison
    from fedroot.experiments._compare.defaults import runnable_jobs
    from fedroot.experiments._compare.fairness import in_one_metric
    from fedroot.experiments._compare.folder import check_free
    from fedroot.experiments._compare.function import compare
    from fedroot.experiments._compare.job import ComparisonJob, repeated_seeds

__getattr__ = front_door(__name__)
