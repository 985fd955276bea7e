"""Signs that a site writes its data in another way than the others.

Each check compares one site's summary with figures that are sums over all sites. So it needs no
other site's summary, and a site can run it itself when the server sees only masked sums:

    own = figures(summary, preparation)           at each site, arrays of the same shapes
    pooled = the sum of `own` over all sites
    disagreements(summary, pooled, preparation)   at each site
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from fedroot._types import Array
from fedroot.data._preparation.index_base import counts_from_one
from fedroot.data._preparation.layouts import Column, SparseLayout, TableLayout
from fedroot.data._preparation.magnitudes import FEW, Magnitude, contrast, in_other_units
from fedroot.data._preparation.preparation import Preparation
from fedroot.data._text import as_option, fold, listing, name_keys, quote

Summary = Mapping[str, Any]
Figures = dict[str, Array]
_MOST_CATEGORIES = 30  # Of more, every site has some that are its own.


def compared_part(preparation: Preparation) -> Preparation:
    """The preparation without what these checks do not read, which may be long."""
    layout = preparation.layout
    if isinstance(layout, SparseLayout):
        return replace(preparation, layout=SparseLayout(layout.first, layout.end))
    return replace(preparation, layout=TableLayout(_compared_columns(preparation)))


def figures(summary: Summary, preparation: Preparation) -> Figures:
    """A site's share of the pooled figures. The shapes depend on the preparation alone.

    - "magnitudes": the `log_sums` of each numeric column, in the first half if the site's numbers
      are smaller than the pooled ones and else in the second. Sites with another unit then fall
      into another half than the rest, however many they are.
    - "within": in the same halves, the squared deviations of the logarithms from the site's own
      mean, and their degrees of freedom.
    - "percents": the `log_sums` again, if the site writes the column with percent signs.
    - "codings": whether the column holds 0 and 1, 1 and 2, or anything else.
    - "categories": each category's cells, whether it has any, and whether its column has any.

    A sum over only some sites could be one site's own. So under masking all goes into the first
    half, and "percents" only says whether the site writes the signs.
    """
    names, part, target = tuple(preparation.magnitudes), summary["features"], summary["target"]
    logs, codings = np.zeros((2, 3, len(names)))
    signed = np.zeros(len(names))
    if part["kind"] == "table":
        ours, theirs = _match(names, tuple(part["names"]))
        logs[:, ours] = np.array(part["logs"])[:, theirs]
        signed[ours] = [j in part["percents"] for j in theirs]
        codings[:, ours] = _codings(part)[:, theirs]
    if preparation.target in preparation.magnitudes:
        k = names.index(preparation.target)
        logs[:, k], signed[k] = target["logs"], target["percent"]
    centres = np.array([mean for _, mean, _ in preparation.magnitudes.values()])
    larger = logs[1] > logs[0] * centres
    percents = logs * signed
    if summary["masked"]:
        larger[:], percents = False, np.array([signed, 0 * signed, 0 * signed])
    within = np.array([logs[2] - logs[1] ** 2 / logs[0].clip(1), (logs[0] - 1).clip(0)])
    return {
        "magnitudes": np.array([logs * ~larger, logs * larger]),
        "within": np.array([within * ~larger, within * larger]),
        "percents": percents,
        "codings": codings,
        "categories": np.hstack([np.zeros((3, 0)), *_category_figures(part, preparation)]),
    }


def disagreements(summary: Summary, pooled: Figures, preparation: Preparation) -> list[str]:
    """Warnings about one site, which the caller names. They quote only categories and codes."""
    own = figures(summary, preparation)
    return [
        *_codes(summary, preparation),
        *(_masked_units if summary["masked"] else _units)(own, pooled, preparation),
        *_other_codings(own, pooled, preparation),
        *_own_categories(own, pooled, preparation),
        *_index_base(summary, preparation),
    ]


@lru_cache(maxsize=16)  # Sites mostly share one header.
def _match(names: tuple[str, ...], header: tuple[str, ...]) -> tuple[list[int], list[int]]:
    """The places of the columns that both lists have, in the one and in the other."""
    where = {key: j for j, key in enumerate(name_keys(header))}
    where |= {name: j for j, name in enumerate(header)}
    found = {k: where.get(name, where.get(fold(name))) for k, name in enumerate(names)}
    pairs = {k: j for k, j in found.items() if j is not None}
    return list(pairs), list(pairs.values())


def _codings(part: Summary) -> Array:
    """A column's mean and variance tell whether it holds only two neighbouring whole numbers."""
    counts, means, squares = (np.array(part[key]) for key in ("counts", "means", "squares"))
    pairs = [np.abs(squares - counts * (means - low) * (low + 1 - means)) < 1e-7 for low in (0, 1)]
    telling = (counts >= 10) & (squares > 0.1)
    return np.array([pairs[0] & telling, pairs[1] & telling, ~(pairs[0] | pairs[1])])


def _compared_columns(preparation: Preparation) -> list[Column]:
    columns = getattr(preparation.layout, "columns", [])
    return [column for column in columns if 0 < len(column.categories) <= _MOST_CATEGORIES]


def _category_figures(part: Summary, preparation: Preparation) -> Iterator[Array]:
    columns = _compared_columns(preparation)
    names = tuple(column.name for column in columns)
    places = dict(zip(*_match(names, tuple(part.get("names", ()))), strict=True))
    spellings = {words["column"]: words["uses"] for words in part.get("words", ())}
    for k, column in enumerate(columns):
        cells = np.zeros(len(column.categories))
        for word, count in spellings.get(places.get(k), ()):
            if (position := column.positions.get(fold(word))) is not None:
                cells[position] += count
        yield np.array([cells, cells > 0, np.full(len(cells), cells.any())])


def _codes(summary: Summary, preparation: Preparation) -> Iterator[str]:
    part, target = summary["features"], summary["target"]
    found: dict[str, list[float]] = {}
    # Among the classes 0 to 9, a site with only 0, 1 and 9 has no code.
    numbers = [label for label in preparation.classes if isinstance(label, int)]
    if not numbers or max(numbers) - min(numbers) >= len(numbers):
        found[target["name"]] = target["codes"]
    for j, code in part.get("codes", ()):
        found.setdefault(part["names"][j], []).append(code)
    for name, codes in found.items():
        if written := ",".join(f"{code:.10g}" for code in codes):
            yield (
                f"column {quote(name)} holds {written.replace(',', ' and ')}, which looks like a "
                "code for an unknown value. If it is, pass "
                f"{as_option('--missing', name, written)}."
            )


def _units(own: Figures, pooled: Figures, preparation: Preparation) -> Iterator[str]:
    halves, percents = pooled["magnitudes"], pooled["percents"]
    logs = own["magnitudes"].sum(axis=0)
    names = list(preparation.magnitudes)
    for k in np.flatnonzero((logs[0] > 0.5) & (halves[:, 0] > 0.5).all(axis=0)):
        name = names[k]
        if percents[0, k] > 0.5:
            signed = Magnitude.of_sums(*percents[:, k])
            bare = Magnitude.of_sums(*halves[:, :, k].sum(axis=0) - percents[:, k])
            if bare.cells > 0.5 and bare.mean - signed.mean > math.log(10):
                yield _percent_signs(name, bool(own["percents"][0, k]))
                continue
        side = int(own["magnitudes"][1, 0, k] > 0)
        mine, across = Magnitude.of_sums(*logs[:, k]), Magnitude.of_sums(*halves[1 - side, :, k])
        if not in_other_units(name, mine, across):
            continue
        rest = Magnitude.of_sums(*halves[:, :, k].sum(axis=0) - logs[:, k])
        if mine.cells < FEW and not in_other_units(name, mine, rest):
            continue  # Tiny sites fall into the halves by chance, which narrows each half.
        squares, freedom = pooled["within"][1 - side, :, k]
        if freedom > 2.5 and across.spread**2 > 4 * squares / freedom:
            continue  # The other sites are not alike either, as in a column of latitudes.
        beside = Magnitude.of_sums(*halves[side, :, k] - logs[:, k])
        majority = round(mine.cells + beside.cells) > round(across.cells) >= 3
        if not majority or in_other_units(name, mine, beside):
            yield _another_unit(name, contrast(mine, across))


def _masked_units(own: Figures, pooled: Figures, preparation: Preparation) -> Iterator[str]:
    """The site against all others together. The warnings give no ratio, as they leave the site."""
    logs, everyone = own["magnitudes"][0], pooled["magnitudes"][0]
    for k, name in enumerate(preparation.magnitudes):
        mine = Magnitude.of_sums(*logs[:, k])
        rest = Magnitude.of_sums(*everyone[:, k] - logs[:, k])
        if mine.cells < 0.5 or rest.cells < 0.5:
            continue
        signed = bool(own["percents"][0, k])
        if pooled["percents"][0, k] and (rest.mean - mine.mean) * (1 if signed else -1) > 1.5:
            yield _percent_signs(name, signed)
        elif in_other_units(name, mine, rest):
            squares, freedom = pooled["within"][0, :, k] - own["within"][0, :, k]
            if freedom < 2.5 or rest.spread**2 <= 4 * squares / freedom:
                yield _another_unit(name, "far smaller" if mine.mean < rest.mean else "far larger")


def _percent_signs(name: str, signed: bool) -> str:
    has = "percent signs, so 45% is 0.45, but other sites have none"
    lacks = "no percent signs, so 45 is 45, but other sites have them"
    return (
        f"column {quote(name)} has {has if signed else lacks}. "
        f"To read all as percentages, pass {as_option('--kind', name, 'percent')}."
    )


def _another_unit(name: str, difference: str) -> str:
    return (
        f"the numbers in column {quote(name)} are {difference} than at other sites. "
        "If they are in another unit, convert them."
    )


def _other_codings(own: Figures, pooled: Figures, preparation: Preparation) -> Iterator[str]:
    zero_one, one_two, others = pooled["codings"].round()
    names = list(preparation.magnitudes)
    for k in np.flatnonzero((zero_one > 0) & (one_two > 0) & (others == 0)):
        fewer = int(one_two[k] <= zero_one[k])
        if own["codings"][fewer, k]:
            here, there = ("1 and 2", "0 and 1") if fewer else ("0 and 1", "1 and 2")
            yield (
                f"column {quote(names[k])} holds {here}, but {there} at other sites. "
                "If these are codes for the same two things, write them in one way."
            )


def _own_categories(own: Figures, pooled: Figures, preparation: Preparation) -> Iterator[str]:
    """A site that has words of its own in place of common ones, and not just beside them."""
    end = 0
    for column in _compared_columns(preparation):
        span, end = slice(end, end + len(column.categories)), end + len(column.categories)
        cells = own["categories"][0, span]
        everywhere, users, (sites, *_) = pooled["categories"][:, span].round()
        used, elsewhere = cells > 0, everywhere - cells
        if used.sum() < 2 or used.all() or cells.sum() < 5:
            continue
        shares = elsewhere / elsewhere.sum()
        alone = used & (elsewhere == 0)
        common = ~used & (shares >= max(0.1, 2 / cells.sum())) & (2 * users >= sites - 1)
        # Where every site has its own words, as for wards, no word is common to two others.
        replaced = (users[common] > 1).any() or (sites == 2 and alone.sum() == common.sum())
        # A renamed category keeps about its share, and has too many cells to be absent by chance.
        low, high = sorted([cells[alone].sum() / cells.sum(), shares[common].sum()])
        if not (replaced and 3 * low >= high and low * min(cells.sum(), elsewhere.sum()) >= 4):
            # Several sites may share the other vocabulary.
            alike = users[used][0]
            two = (users == np.where(used, alike, sites - alike)).all() and used.mean() == 0.5
            if not (two and 2 <= alike <= sites - alike):
                continue
            alone, common = used, ~used
        words = np.array(column.categories, dtype=object)
        yield (
            f"column {quote(column.name)} has {listing(words[alone], 4)}, where other sites have "
            f"{listing(words[common], 4)}. If they mean the same, write them in one way."
        )


def _index_base(summary: Summary, preparation: Preparation) -> Iterator[str]:
    layout = preparation.layout
    if isinstance(layout, SparseLayout) and counts_from_one(
        summary["features"]["use"], preparation.index_use, layout.end
    ):
        yield (
            "its feature indexes seem to count from 1, but those of other sites from 0. "
            "If so, every feature is off by one: renumber them from the same index base."
        )
