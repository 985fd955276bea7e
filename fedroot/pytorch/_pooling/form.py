"""How the losses of batches and clients make up the loss of all rows, found by experiment.

A few rows are run once and twice over. A count or sum that then doubles is one over rows. The
findings are checked: the estimates from parts of the sample must average to the loss of the whole.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fedroot._types import Array, Indexes
from fedroot.pytorch._data import Batch, Rows, leaves
from fedroot.pytorch._layers import Mode
from fedroot.pytorch._model import Model
from fedroot.pytorch._network import WorkingCopy, seeded
from fedroot.pytorch._pooling.reductions import LOSSES, Count, Pool, Site, Watch

_SAMPLE_ROWS = 12
_ATTEMPTS = 4
_NOT_ADDITIVE = (
    "This loss is not a mean or a sum of one term per row: a row's part in it depends on the other "
    "rows of its batch, as in a contrastive, Dice or root-mean-square loss. What is minimised is "
    "its average over batches, which differs from its value on the pooled rows."
)
_MIXED = (
    "This loss adds a sum over rows to a mean over rows, so their balance depends on the size of "
    "a batch. It is taken as on all rows in one batch, where the sum weighs most. To keep a "
    "minibatch's balance, make both means."
)


class Shortcut(NamedTuple):
    """A count that a field of the batch gives away, so that the module need not run."""

    place: int
    recount: Callable[[Tensor], float]
    per_row: int | None  # If every row is expected to count just so much.


@dataclass(frozen=True)
class Form:
    """What the experiment found. `sums` and `summed` are as in `Pool`.

    counted: for each divisor that was met, whether it is a count over rows. None to watch nothing.
    """

    counted: dict[Site, bool] | None = None
    sums: frozenset[Site] = frozenset()
    summed: bool = False
    shortcuts: dict[Site, Shortcut] = field(default_factory=dict)
    additive: bool = True

    @property
    def is_sum(self) -> bool:
        """Whether the loss grows with the number of rows."""
        return self.summed or bool(self.sums)


def sample(model: Model, clients: Sequence[Rows], random: np.random.Generator) -> Rows:
    """Some rows of these clients, fetched once, since a data set may augment them at random."""
    each = math.ceil(_SAMPLE_ROWS / len(clients))
    with seeded(model.network.device, model.seed):
        parts = [rows.items(np.resize(random.permutation(len(rows)), each)) for rows in clients]
        mixed = clients[0].holding([item for part in parts for item in part])
        try:
            mixed.take(np.arange(len(mixed)))
        except Exception:  # Different clients' rows need not fit in one batch.
            if len(clients) == 1:
                raise
            return sample(model, clients[:1], random)
    return mixed


def _nearby(model: Model, random: np.random.Generator) -> Array:
    """A point near x0. At x0 itself, which may be zero, all rows may have the same loss."""
    with model.reading(model.network.x0, Mode.ROW_BY_ROW) as work:
        sizes = [view.square().mean().sqrt().nan_to_num().item() or 1.0 for view in work.views]
        spread = np.repeat(np.array(sizes, np.float32), [view.numel() for view in work.views])
    return model.network.x0 + 0.1 * spread * random.standard_normal(spread.size, np.float32)


def find_form(model: Model, clients: Sequence[Rows]) -> Form:
    random, form = np.random.default_rng(0), Form()
    for attempt in range(1, _ATTEMPTS + 1):
        x = _nearby(model, random) if attempt < _ATTEMPTS else model.network.x0
        try:
            form, settled = _experiment(model, sample(model, clients, random), x)
        except Exception:  # The loss may insist on distinct rows, or on a batch of a certain size.
            form, settled = Form(additive=False), False
        if settled:
            break
    if not form.additive:
        warnings.warn(_NOT_ADDITIVE, stacklevel=5)
    elif form.sums and form.counted and any(form.counted.values()):
        warnings.warn(_MIXED, stacklevel=5)
    return form


def _experiment(model: Model, rows: Rows, x: Array) -> tuple[Form, bool]:
    """The form, and whether the sample could tell: its rows may all have been ignored."""
    once = np.arange(len(rows))
    with model.reading(model.network.x0, Mode.ROW_BY_ROW) as work:
        elsewhere = watched(model, work, rows.take(once))[1].counts
    with model.reading(x, Mode.ROW_BY_ROW) as work:
        batch, before = rows.take(once), _random_state(model)
        _, single = watched(model, work, batch)
        noisy = not torch.equal(before, _random_state(model))
        whole, double = watched(model, work, rows.take(np.tile(once, 2)))
        tolerance = 0.2 if noisy else 0.03 if model.network.mixed else 1e-4
        # A divisor that moves with x, as in a Dice loss, cannot be replaced by a constant.
        counted = {
            site: doubles
            and site in elsewhere
            and elsewhere[site].value == single.counts[site].value
            for site, doubles in doubling(single, double).items()
        }
        sums = frozenset(
            site
            for site, value in single.sums.items()
            if site in double.sums
            and math.isclose(2 * value.item(), double.sums[site].item(), rel_tol=tolerance)
        )
        mean = Form(counted, shortcuts=_shortcuts(single.counts, counted, batch, len(rows)))
        if whole == 0 or not math.isfinite(whole):
            return mean, False
        counts = {site: double.counts[site].value for site in counted if counted[site]}
        parts = [*np.split(once, [2, 5]), once]
        for form in mean, Form(summed=True), replace(mean, sums=sums), Form():
            pool = Pool(2 * len(rows), counts if form.counted else {}, form.sums, form.summed)
            estimates = [_estimate(model, work, pool, rows, part) for part in parts]
            average = np.average(estimates, weights=[len(part) for part in parts])
            if math.isclose(average, whole, rel_tol=tolerance):
                return form, True
    # PyTorch's own losses can still be put right, as terms of a larger one.
    counted = {site: counted[site] and site.operation in LOSSES for site in counted}
    shortcuts = _shortcuts(single.counts, counted, batch, len(rows))
    return Form(counted, shortcuts=shortcuts, additive=False), True


def _random_state(model: Model) -> Tensor:
    device = model.network.device
    if device.type == "cpu":
        return torch.get_rng_state()
    return torch.cat([torch.get_rng_state(), getattr(torch, device.type).get_rng_state(device)])


def watched(model: Model, work: WorkingCopy, batch: Batch) -> tuple[float, Watch]:
    with Watch() as watch:
        value = model.loss(work, batch)
    return value.item(), watch


def _estimate(model: Model, work: WorkingCopy, pool: Pool, rows: Rows, part: Indexes) -> float:
    return pool.estimate(partial(model.loss, work, rows.take(part)), len(part)).item()


def doubling(single: Watch, double: Watch) -> dict[Site, bool]:
    """The tolerance lets a guard such as `count + 1e-8` pass."""
    return {
        site: site in double.counts
        and math.isclose(2 * count.value, double.counts[site].value, rel_tol=1e-4)
        for site, count in single.counts.items()
    }


def _shortcuts(
    counts: dict[Site, Count], counted: dict[Site, bool], batch: Batch, rows: int
) -> dict[Site, Shortcut]:
    """A shortcut for every count over rows, or none at all."""
    found = {}
    for site in filter(counted.get, counted):
        count = counts[site]
        for place, part in enumerate(leaves(batch)):
            if count.recount and isinstance(part, Tensor) and _is_view(count.target, part):
                even = count.even and part.shape[:1] == (rows,)
                found[site] = Shortcut(place, count.recount, part[0].numel() if even else None)
        if site not in found:
            return {}
    return found


def _is_view(target: Tensor | None, part: Tensor) -> bool:
    if target is None or part.layout != torch.strided:
        return False
    return target.data_ptr() == part.data_ptr() and target.numel() == part.numel()
