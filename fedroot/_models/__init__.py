"""The problems that take a data set: from rows to operators, and from a solution to predictions."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot._models._regression import Regression, risk_spans
    from fedroot._models.auc import AUC_BINS, auc_counts, auc_of, exact_auc
    from fedroot._models.base import Model, build
    from fedroot._models.catalogue import PROBLEMS, declared, default_problem, target_of
    from fedroot._models.installed import InstalledProblem, installed_class, installed_version
    from fedroot._models.metrics import METRICS, metric_sums, metrics_of, pooled

__getattr__ = front_door(__name__)
