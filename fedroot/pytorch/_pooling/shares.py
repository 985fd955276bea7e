"""What each client's rows count for in the pooled loss."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fedroot.pytorch._data import Rows, leaves
from fedroot.pytorch._layers import Mode
from fedroot.pytorch._model import Model
from fedroot.pytorch._pooling.form import Form, doubling, watched
from fedroot.pytorch._pooling.reductions import Pool, Site


@dataclass(frozen=True)
class Tally:
    """One client's rows and counts. It is `even` if its rows all count the same."""

    rows: int
    counts: dict[Site, float]
    even: bool


class Share(NamedTuple):
    """A client's loss is `factor` times its estimate of the pool's. Strategies see `weight`."""

    pool: Pool
    factor: float
    weight: float


def tally(model: Model, form: Form, rows: Rows, chunk_size: int) -> Tally:
    """One pass over a client's rows, for the counts that the loss divides by."""
    counts: dict[Site, float] = defaultdict(float)
    if form.counted is None:
        return Tally(len(rows), {}, even=True)
    counted, even = dict(form.counted), bool(form.shortcuts)
    with model.reading(model.network.x0, Mode.ROW_BY_ROW) as work:
        for chunk in rows.chunks(chunk_size):
            batch = rows.take(chunk)
            if form.shortcuts:
                fields = leaves(batch)
                for site, (place, recount, per_row) in form.shortcuts.items():
                    count = recount(fields[place])
                    counts[site] += count
                    expected = (per_row or 0) * len(chunk)
                    even = even and count == expected == fields[place].numel()
                continue
            watch = watched(model, work, batch)[1]
            if form.additive and watch.counts.keys() - counted.keys():
                # A branch of the loss that the sample did not reach.
                double = watched(model, work, rows.take(np.tile(chunk, 2)))[1]
                counted = doubling(watch, double) | counted
            for site, seen in watch.counts.items():
                if counted.get(site):
                    counts[site] += seen.value
    return Tally(len(rows), dict(counts), even)


def shares(form: Form, tallies: Sequence[Tally], weights: Sequence[float] | None) -> list[Share]:
    """Each client's part in the pooled loss. With `weights`, each client is a pool of its own."""
    if weights is not None:
        given = zip(tallies, weights, strict=True)
        return [Share(_pooled(form, [one]), weight, weight) for one, weight in given]
    pool = _pooled(form, tallies)
    factors = [len(tallies) * one.rows / pool.rows for one in tallies]
    pairs = zip(factors, _weights(pool, tallies, factors), strict=True)
    return [Share(pool, factor, weight) for factor, weight in pairs]


def _pooled(form: Form, tallies: Sequence[Tally]) -> Pool:
    rows, even = 0, True
    counts: dict[Site, float] = defaultdict(float)
    for one in tallies:
        rows, even = rows + one.rows, even and one.even
        for site, count in one.counts.items():
            counts[site] += count
    return Pool(rows, {} if even else dict(counts), form.sums, form.summed, len(tallies))


def _weights(pool: Pool, tallies: Sequence[Tally], by_rows: list[float]) -> list[float]:
    """Each client's share of what the loss divides by, times the number of clients."""
    sites = [site for site, count in pool.counts.items() if count > 0]
    if not sites or pool.sums:
        return by_rows
    parts = [[one.counts.get(site, 0.0) / pool.counts[site] for site in sites] for one in tallies]
    # Local steps divide by the weight, so a client whose rows are all ignored still needs one.
    floored = np.maximum(len(tallies) * np.mean(parts, axis=1), 0.1 * np.array(by_rows))
    return (floored / floored.mean()).tolist()
