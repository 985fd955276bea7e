"""How a client of a linear model measures its columns, and then works in the shared metric."""

import hashlib

import numpy as np

from fedroot._errors import OperatorError
from fedroot._linearised import Metric
from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import MeasureColumns, MetricSetup, MetricStep, Moments, WrappedReply
from fedroot.clients._runtime import CheckedOperator, Client, Inner
from fedroot.problems import Columns


@stored("metric-client", metric_means="means", metric_scales="scales", metric_key="key")
class MetricClient(Client):
    """Answers the inner request with PᵀG(Pz) in the place of G(x)."""

    means: Array | None = None
    scales: Array | None = None
    key: str = ""  # A digest of the two.

    @staticmethod
    def measure(G: CheckedOperator, request: MeasureColumns) -> Moments:
        columns = _columns(G)
        if request.dimension != G.operator.dimension:
            G(np.zeros(request.dimension))  # It raises, and says what length it takes.
        weight, first, second, absolute = columns.moments(request.about)
        return Moments(
            weight=weight, first=first, second=second, absolute=absolute, ridge=columns.ridge
        )

    def setup(self, G: CheckedOperator, request: MetricSetup, inner: Inner) -> WrappedReply:
        self.means, self.scales = request.means, request.scales
        self.key = hashlib.sha256(self.means.tobytes() + self.scales.tobytes()).hexdigest()
        return WrappedReply(inner=inner(self._in_metric(G)))

    def step(self, G: CheckedOperator, request: MetricStep, inner: Inner) -> WrappedReply:
        return WrappedReply(inner=inner(self._in_metric(G)))

    def _in_metric(self, G: CheckedOperator) -> CheckedOperator:
        assert self.means is not None and self.scales is not None, "the set-up comes first"
        return G._standing_for(_columns(G).in_metric(Metric(self.means, self.scales), self.key))


def _columns(G: CheckedOperator) -> Columns:
    if (columns := G._columns()) is None:
        raise OperatorError("its operator is no longer a linear model")
    return columns
