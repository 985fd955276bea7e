"""A shared metric around any rule: the rule runs on z, where x = Pz centres and scales the columns.

First-order methods are slow on a linear model mainly because its columns have large means and
unequal sizes. One exchange of sums gives the pooled moments, and from those P. The rule inside
and its client half are unchanged: they get PᵀG_i(Pz) for G_i, and T's resolvent in z for T's.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias, cast

import numpy as np

from fedroot._errors import InputError
from fedroot._linearised import Metric, Reach
from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import Describe, MeasureColumns, MetricSetup, MetricStep, Moments, WrappedReply
from fedroot.messages import Request
from fedroot.strategies._runtime import Federation, Rule, Traits, Wrapper

MetricOption: TypeAlias = bool | Literal["auto"] | None
Begin: TypeAlias = Callable[[Array, Federation], Rule]

# A variance below this share of the mean square has lost too many digits, and is measured again.
_LOST = 1e-6
# A spread below this share of the mean is the rounding error of a constant column.
_CONSTANT = 1e-14


class Scaling(NamedTuple):
    """How the scales follow from the moments."""

    # A rare column sits with a few clients, whom its pooled variance would allow far too long a
    # step. At 0 the scales would be the standard deviations, and at 1 the nonzero entries' sizes.
    rarity: float
    bias: float  # The bias's stiffness, where a column with a variance of 1 has 1.


USUAL = Scaling(rarity=0.55, bias=1.0)
# FedOG's one step must suit the steepest client's steepest direction, which the bias seldom is.
CAUTIOUS = Scaling(rarity=0.72, bias=0.42)


class MetricChoice:
    """What the user gave as `metric`. None means "auto" if `by_default`, and else False."""

    def __init__(self, given: MetricOption, by_default: bool) -> None:
        if not (given is None or isinstance(given, bool | np.bool_) or given == "auto"):
            raise InputError(f"metric must be True, False or 'auto', not {given!r}.")
        self._wanted = by_default if given is None else bool(given)
        self._required = bool(given) and given != "auto"

    def check(self, traits: Traits) -> None:
        if self._required and not traits.outputs:
            raise InputError(
                "metric=True needs linear models, such as Logistic or LinearModel, whose columns "
                "it centres and scales. These operators are of another kind. Leave it out, or give "
                "metric='auto' to use it only where it applies."
            )

    def around(
        self, begin: Begin, x0: Array, federation: Federation, scaling: Scaling = USUAL
    ) -> Rule:
        """The rule that `begin` makes, in the shared metric if that is wanted and applies."""
        if not (self._wanted and federation.traits.outputs):
            return begin(x0, federation)
        metric = shared_metric(federation, scaling)
        return InMetric(rule=begin(metric.to_z(x0), _seen_in(metric, federation)), metric=metric)


def centred(begin: Begin, x0: Array, federation: Federation) -> Rule:
    """The shared metric without its scales, for a rule that does not depend on units.

    With them, each call of T's resolvent would take one call for each scale.
    """
    if not (federation.traits.outputs and federation.traits.bias):
        return begin(x0, federation)
    metric = shared_metric(federation)
    metric = Metric(metric.means, np.ones_like(metric.scales))
    return Centred(rule=begin(metric.to_z(x0), _seen_in(metric, federation)), metric=metric)


def shared_metric(federation: Federation, scaling: Scaling = USUAL) -> Metric:
    """The metric from the pooled moments of the columns, fitted to T."""
    traits, dimension = federation.traits, federation.dimension
    about, reach = np.zeros(dimension // traits.outputs), None
    total = federation.total(MeasureColumns(about=about, dimension=dimension))
    if federation.has_resolvent:
        reach = Reach.of(federation.resolvent, dimension, traits.outputs)
    centres = traits.bias and (reach is None or reach.free_bias)
    offsets = _offsets(total, centres)
    if (lost := total.second - total.weight * offsets**2 < _LOST * total.second).any():
        about = lost * offsets
        total = federation.total(MeasureColumns(about=about, dimension=dimension))
        offsets = _offsets(total, centres)
    means = about + offsets
    stiffness = _stiffness(total, offsets, means, scaling.rarity)
    if traits.bias:
        stiffness[-1] = scaling.bias
    metric = Metric(means, np.sqrt(stiffness))
    return metric if reach is None else metric.fitted_to(reach)


def metric_of(rule: Rule, federation: Federation) -> Metric:
    """The metric in which a rule works, or else the one in which it could."""
    while isinstance(rule, Wrapper):
        if type(rule) is InMetric:
            return rule.metric
        rule = rule.rule
    return shared_metric(federation)


def _offsets(total: Moments, centres: bool) -> Array:
    if not (centres and total.weight):
        return np.zeros_like(total.first)
    return np.append(total.first[:-1] / total.weight, 0.0)


def _stiffness(total: Moments, offsets: Array, means: Array, power: float) -> Array:
    """Each column's variance, raised by this power of its rarity, plus the penalty."""
    weight = total.weight or 1.0
    variance = total.second / weight - offsets**2
    variance[variance <= np.square(_CONSTANT * means)] = 0.0
    # For a column of 0 and 1, this is one over the share of rows that have a 1.
    absolute = np.where(total.absolute > 0, total.absolute, 1.0)
    rarity = np.maximum(total.second / absolute * weight / absolute, 1.0)
    stiffness = variance * rarity**power + total.ridge / weight
    return np.where(stiffness > 0, stiffness, np.maximum(means**2, 1.0))


@stored("in-metric", "rule metric")
class InMetric(Wrapper):
    """The rule inside works on z. The clients get the metric in the set-up, and keep it."""

    metric: Metric

    def setup(self, federation: Federation) -> MetricSetup:
        # A rule without a set-up still needs one for the metric, so a harmless query fills it.
        inner = self.rule.setup(_seen_in(self.metric, federation)) or Describe()
        return MetricSetup(inner=inner, means=self.metric.means, scales=self.metric.scales)

    def rebuild(self, total: WrappedReply, federation: Federation) -> None:
        if not isinstance(total.inner, Describe._reply):
            self.rule.rebuild(total.inner, _seen_in(self.metric, federation))

    def request(self, federation: Federation) -> MetricStep:
        return MetricStep(inner=self.rule.request(_seen_in(self.metric, federation)))

    def update(self, total: WrappedReply, count: int, federation: Federation) -> None:
        self.rule.update(total.inner, count, _seen_in(self.metric, federation))

    def solution(self) -> Array:
        return self.metric.to_x(self.rule.solution())

    def parameters(self) -> dict[str, Any]:
        return self.rule.parameters() | {"metric": True}


@stored("centred", "rule metric")
class Centred(InMetric):
    def parameters(self) -> dict[str, Any]:
        return self.rule.parameters()


def _seen_in(metric: Metric, federation: Federation) -> Federation:
    return cast(Federation, _FederationInMetric(metric, federation))


class _FederationInMetric:
    """The federation as the rule inside sees it. Only its requests and T differ."""

    def __init__(self, metric: Metric, federation: Federation) -> None:
        self._metric, self._federation = metric, federation

    def __getattr__(self, name: str) -> Any:
        return getattr(self._federation, name)

    def total(self, request: Request[Any], *, roughly: bool = False) -> Any:
        wrapped = MetricSetup(inner=request, means=self._metric.means, scales=self._metric.scales)
        return self._federation.total(wrapped, roughly=roughly).inner

    @cached_property
    def resolvent(self) -> Callable[[Array, float], Array]:
        J_T, dimension = self._federation.resolvent, self._federation.dimension
        return self._metric.resolvent(J_T, dimension) if self._federation.has_resolvent else J_T
