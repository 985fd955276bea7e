"""The features that sites agree on, from their summaries alone."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot._types import Array
from fedroot.data import _limits as limits
from fedroot.data._preparation.categories import PooledWords
from fedroot.data._preparation.layouts import Column, SparseLayout, TableLayout
from fedroot.data._preparation.magnitudes import Magnitude
from fedroot.data._text import (
    answers,
    counted,
    fold,
    listing,
    merge_answers,
    merged_spellings,
    name_keys,
    quote,
)

# Each site's summary of its features, keyed by how a message names the site.
Parts = Mapping[str, dict[str, Any]]


def moments(column: Any, values: Array, weights: Array, width: int) -> tuple[Any, Array, Any]:
    """Each column's total weight, mean and sum of squared deviations, from its listed values."""
    counts, means = np.bincount(column, weights, width), np.zeros(width)
    for _ in range(2):  # the second pass takes out the rounding of the first
        means += np.bincount(column, weights * (values - means[column]), width) / counts.clip(1)
    return counts, means, np.bincount(column, weights * (values - means[column]) ** 2, width)


def pool_moments(
    parts: Sequence[Mapping[str, Any]], places: Sequence[Any], width: int
) -> tuple[Any, Array, Any]:
    """Each column's count, mean, and sum of squared deviations over all sites.

    Deviations from the sites' own means are added to those of the means, so that nothing cancels.
    """
    place = np.concatenate(places).astype(int)
    n, mean, squares = (
        np.concatenate([part[key] for part in parts]) for key in ("counts", "means", "squares")
    )
    counts, means, between = moments(place, mean, n, width)
    return counts, means, between + np.bincount(place, squares, width)


def spreads_of(squares: Array, means: Array, rows: int) -> Array:
    """Standard deviations, with 1 for a column that is constant up to rounding."""
    spreads = np.sqrt(squares / rows)
    return np.where(spreads > 4 * np.finfo(float).eps * np.abs(means), spreads, 1.0)


def agree_on_sparse(parts: Parts, rows: int, standard: bool) -> SparseLayout:
    """The indexes count from 0 if any site has index 0, and else from 1."""
    sites = list(parts.values())
    first, end = min(site["first"] for site in sites), max(site["end"] for site in sites)
    limits.check("features", end - first, next(iter(parts)))
    if not standard:
        return SparseLayout(first, end)
    counts, means, squares = pool_moments(sites, [site["indexes"] for site in sites], end)
    squares = squares + counts * means**2 * (1 - counts / rows)  # the zeros are one more group
    used = np.flatnonzero(counts)
    spreads = spreads_of(squares, means * counts / rows, rows)[used]
    return SparseLayout(first, end, used.tolist(), spreads.tolist())


def agree_on_table(
    parts: Parts,
    rows: int,
    standard: bool,
    kinds: Mapping[str, str],
    conventions: int,
    notes: list[str],
    warnings: list[str],
) -> tuple[TableLayout, dict[str, Magnitude]]:
    """The columns, matched by name, in the order of the first site, and their magnitudes.

    `kinds` are those that the user declared, by the column's name.
    """
    names, places = _match_columns(parts)
    counts, means, squares = pool_moments(list(parts.values()), list(places.values()), len(names))
    spreads = spreads_of(squares, means, rows)
    texts: dict[int, PooledWords] = {}
    numbers_at = {
        site: np.bincount(places[site], parts[site]["counts"], len(names)) for site in parts
    }
    for site, part in parts.items():
        for words in part["words"]:
            texts.setdefault(places[site][words["column"]], PooledWords()).add(site, words)
    logs = np.zeros((3, len(names)))
    for site, part in parts.items():
        logs[:, places[site]] += part["logs"]
    withheld = {fold(name) for part in parts.values() for name in part["withheld"]}
    suspects = {places[site][j] for site, part in parts.items() for j in part["identifiers"]}
    columns, magnitudes, empty, gaps = [], {}, [], 0
    for j, name in enumerate(names):
        text, numbers = texts.get(j, PooledWords()), int(counts[j])
        filled = numbers + text.count
        if fold(name) in withheld:
            continue
        if not filled:
            empty.append(name)
            continue
        _check_present(name, j, places)
        kind = kinds.get(name)
        if numbers and text.count and not kind:
            _check_kinds(name, text, {site: int(at[j]) for site, at in numbers_at.items()})
        if conventions > 1:
            text.spellings = merge_answers(name, text.spellings, notes)
        numeric, categories = text.choose(name, numbers, kind, notes, warnings)
        if not numeric and not categories:
            continue
        if categories:
            notes += merged_spellings(name, text.spellings)
        gaps += rows - filled
        mean = float(means[j]) if numeric else None
        centre, spread = (float(means[j]), float(spreads[j])) if numeric and standard else (0, 1)
        answered = conventions > 1 and bool(categories and answers(set(map(fold, categories))))
        columns.append(Column(name, mean, centre, spread, categories, answered))
        if numeric and j not in suspects:
            magnitudes[name] = Magnitude.of_sums(*logs[:, j].tolist())
    warnings += [
        f"Left out column {quote(name)}, which {site} withholds."
        for name, site in {n: s for s, part in parts.items() for n in part["withheld"]}.items()
    ]
    warnings += [
        f"Column {quote(names[j])} looks like an identifier, yet is used as a feature. "
        "If it is one, leave it out with --drop."
        for j in sorted(suspects)
        if fold(names[j]) not in withheld and names[j] not in kinds
    ]
    if empty:
        notes.append(f"Ignored {counted(len(empty), 'empty column')}: {listing(empty)}.")
    if encoded := [column.name for column in columns if column.categories]:
        notes.append(f"One-hot encoded {counted(len(encoded), 'text column')}: {listing(encoded)}.")
    if gaps:
        notes.append(
            f"Filled {counted(gaps, 'empty cell')}: a number with its column's mean, "
            "a word with no category."
        )
    return TableLayout(columns), magnitudes


def _match_columns(parts: Parts) -> tuple[list[str], dict[str, list[int]]]:
    """Every column's name, and where each site's columns are among them."""
    known: dict[str, int] = {}
    names: list[str] = []
    by_header: dict[tuple[str, ...], list[int]] = {}  # sites mostly share one
    for header in dict.fromkeys(tuple(part["names"]) for part in parts.values()):
        keys = name_keys(header)
        for key, name in zip(keys, header, strict=True):
            if known.setdefault(key, len(names)) == len(names):
                names.append(name)
        by_header[header] = [known[key] for key in keys]
    places = {site: by_header[tuple(part["names"])] for site, part in parts.items()}
    return names, places


def _check_present(name: str, j: int, places: dict[str, list[int]]) -> None:
    lacking = [s for s, place in places.items() if place[j : j + 1] != [j] and j not in place]
    if lacking:
        holder = next(site for site in places if site not in lacking)
        raise InputError(
            f"{lacking[0]} has no column {quote(name)}, but {holder} has. Give it the same name "
            "at every site (its cells may be empty), or leave it out with --drop."
        )


def _check_kinds(name: str, text: PooledWords, numbers_at: dict[str, int]) -> None:
    """Refuse a column that is all words at some sites and all numbers at the others."""
    if any(numbers_at[site] for site in text.sites) or text.count < 3:
        return
    numeric = max(numbers_at, key=numbers_at.__getitem__)
    if numbers_at[numeric] >= 3:
        raise InputError(
            f"Column {quote(name)} holds words at {text.sites[0]}, but numbers at "
            f"{numeric}. Write it in one way at every site, or pass --kind or --drop."
        )
