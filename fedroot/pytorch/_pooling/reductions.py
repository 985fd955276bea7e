"""Where a loss adds up or averages its terms, and how a batch stands in for all rows there.

With class weights or ignored tokens, a batch's loss is its total over a count that varies from
batch to batch. Such ratios do not average to the pooled ratio. They do once each is divided by the
count that its batch would have on average. So the reductions are watched while the loss runs,
wherever they are called from, and their divisors are replaced.
"""

import inspect
import sys
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

# CTC's mean also divides by each target's length, and is a mean over rows anyway.
LOSSES = {
    name
    for name, function in vars(functional).items()
    if inspect.isfunction(function) and "reduction" in inspect.signature(function).parameters
} - {"ctc_loss"}
_BY_CLASS = ("cross_entropy", "nll_loss", "linear_cross_entropy")
_MEANS: dict[str, Callable[..., Tensor]] = {"mean": torch.sum, "nanmean": torch.nansum}
_SUMS = ("sum", "nansum")
_DIVISIONS = ("div", "div_", "divide", "true_divide", "__truediv__", "__itruediv__")
_WATCHED = {*LOSSES, *_MEANS, *_SUMS, *_DIVISIONS}


class Site(NamedTuple):
    """A reduction in the user's code, and which time the line reached it in this pass."""

    operation: str
    caller: str
    line: int
    time: int


@dataclass(frozen=True)
class Count:
    """What a mean or a division divided by.

    For one of PyTorch's losses, `recount` gives the count for another `target`. It is `even` if
    all the entries that count do so alike.
    """

    value: float
    target: Tensor | None = None
    recount: Callable[[Tensor], float] | None = None
    even: bool = False


class Watch(TorchFunctionMode):
    """Notes the counts and sums of one pass, and puts `divisors` and `factors` in their place."""

    def __init__(
        self,
        divisors: Mapping[Site, float] | None = None,
        factors: Mapping[Site, float] | None = None,
    ) -> None:
        super().__init__()
        self._divisors, self._factors = divisors or {}, factors or {}
        self._times: Counter[tuple[str, str, int]] = Counter()
        self.counts: dict[Site, Count] = {}
        self.sums: dict[Site, Tensor] = {}

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if name not in _WATCHED or not args:
            return func(*args, **kwargs)
        if name in _DIVISIONS:
            return self._divide(func, args, kwargs)
        value = func(*args, **kwargs)
        if not (isinstance(value, Tensor) and value.ndim == 0 and value.is_floating_point()):
            return value
        site = self._site(name)
        if name in _SUMS or kwargs.get("reduction") == "sum":
            self.sums[site] = value
            return value * self._factors[site] if site in self._factors else value
        if name in _MEANS:
            count = args[0].numel() - (int(args[0].isnan().sum()) if name == "nanmean" else 0)
            self.counts[site], total = Count(count), partial(_MEANS[name], args[0])
        elif (counted := _count(func, args, kwargs)) is not None:
            self.counts[site] = counted
            total = partial(func, *args, **kwargs | {"reduction": "sum"})
        else:
            return value
        return total() / self._divisors[site] if site in self._divisors else value

    def _divide(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        divisor = args[-1]
        scalar = isinstance(divisor, Tensor) and divisor.ndim == 0 and not divisor.is_complex()
        if len(args) == 2 and not kwargs and (scalar or isinstance(divisor, (int, float))):
            site = self._site("div")
            self.counts[site] = Count(divisor.item() if scalar else divisor)
            args = args[0], self._divisors.get(site, divisor)
        return func(*args, **kwargs)

    def _site(self, operation: str) -> Site:
        frame = sys._getframe(1)
        while frame.f_back and _is_machinery(frame.f_globals.get("__name__", "")):
            frame = frame.f_back
        place = operation, frame.f_code.co_name, frame.f_lineno
        self._times[place] += 1
        return Site(*place, self._times[place])


def _is_machinery(module: str) -> bool:
    return module == __name__ or module.startswith("torch.")


def _count(func: Any, args: Any, kwargs: dict[str, Any]) -> Count | None:
    """The divisor of one of PyTorch's losses. They pass on their options as keywords."""
    name, reduction, weight = func.__name__, kwargs.get("reduction"), kwargs.get("weight")
    legacy = kwargs.get("size_average") is not None or kwargs.get("reduce") is not None
    if reduction not in ("mean", "batchmean") or legacy:
        return None
    target = args[-1]
    if reduction == "batchmean":
        return Count(len(args[0]) if args[0].ndim else 1)
    if name in _BY_CLASS and not target.is_floating_point():
        ignored = kwargs.get("ignore_index")
        recount = partial(_class_weights, weight, -100 if ignored is None else ignored)
        return Count(recount(target), target, recount, even=weight is None)
    if name in ("mse_loss", "l1_loss") and weight is not None:
        return Count(weight.sum().item())
    terms = func(*args, **kwargs | {"reduction": "none"}).numel()
    if terms == target.numel():
        return Count(terms, target, torch.numel, even=True)
    return Count(terms)


def _class_weights(weight: Tensor | None, ignored: int, target: Tensor) -> float:
    counted = target[target != ignored]
    return len(counted) if weight is None else weight[counted.long()].double().sum().item()


@dataclass(frozen=True)
class Pool:
    """The rows whose loss, taken in one batch, is the aim.

    counts: what each reduction would divide by in that batch, where rows alone do not tell.
    sums: the reductions that add up over rows and are never divided.
    summed: whether the whole loss is such a sum.
    clients: how many hold the rows.
    """

    rows: int
    counts: Mapping[Site, float] = field(default_factory=dict)
    sums: frozenset[Site] = frozenset()
    summed: bool = False
    clients: int = 1

    def estimate(self, loss: Callable[[], Tensor], rows: int) -> Tensor:
        """The pool's loss as a batch of so many rows estimates it, without bias."""
        share = rows / self.rows
        if self.summed:
            return loss() / share
        if not self.counts and not self.sums:
            return loss()
        # Where sums are scaled up to the pool, a division that follows one takes the pool's count.
        divisors = {
            site: (count or 1.0) * (1.0 if self.sums and site.operation == "div" else share)
            for site, count in self.counts.items()
        }
        with Watch(divisors, dict.fromkeys(self.sums, 1 / share)):
            return loss()
