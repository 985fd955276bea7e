"""The features that sites agree on, from their outlines and the sums of their replies."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot._types import Array
from fedroot.data._preparation.categories import PooledWords
from fedroot.data._preparation.layouts import Column, SparseLayout, TableLayout
from fedroot.data._preparation.magnitudes import Magnitude
from fedroot.data._preparation.questions import CellCounts, Panel, SumDeviations, header_keys
from fedroot.data._text import (
    answers,
    counted,
    fold,
    listing,
    merge_answers,
    merged_spellings,
    quote,
)

# Each site's outline of its features, keyed by how a message names the site.
Parts = Mapping[str, dict[str, Any]]


class Columns:
    """The sites' columns, matched by name, and the words that any site has named in each."""

    def __init__(self, parts: Parts) -> None:
        known: dict[str, int] = {}
        self.names: list[str] = []
        by_header: dict[tuple[str, ...], list[int]] = {}  # sites mostly share one
        for header in dict.fromkeys(tuple(part.get("names", ())) for part in parts.values()):
            for key, name in zip(header_keys(header), header, strict=True):
                if known.setdefault(key, len(self.names)) == len(self.names):
                    self.names.append(name)
            by_header[header] = [known[key] for key in header_keys(header)]
        self.keys = list(known)
        # Where each site's columns are among them.
        self.places = {site: by_header[tuple(p.get("names", ()))] for site, p in parts.items()}
        self.spellings = sorted(
            {
                (self.places[site][words["column"]], word)
                for site, part in parts.items()
                for words in part.get("words", ())
                for word in words["spellings"]
            }
        )


def pool_moments(
    panel: Panel, keys: list[str], counts: Array, sizes: Array | None
) -> tuple[Array, Array]:
    """Each column's mean and sum of squared deviations over all sites.

    The second pass takes out the rounding of the first, and the third adds deviations from that
    mean, so nothing cancels. Masked sums have a fixed point. Given the log₂ of the numbers' usual
    `sizes`, each pass therefore counts in units near those of what it adds.
    """
    means, listed, counts = np.zeros(len(counts)), json.dumps(keys), counts.clip(1)
    units = np.ones(len(counts)) if sizes is None else np.exp2(sizes.round())
    for _ in range(2):
        sums = panel.total(SumDeviations(keys=listed, centres=means, units=units, squared=False))
        means = means + sums.first * units / counts
    if sizes is not None:
        units = np.ldexp(units, np.frexp(sums.second / counts)[1])
    sums = panel.total(SumDeviations(keys=listed, centres=means, units=units, squared=True))
    return means, (sums.first + sums.second) * units * units


def spreads_of(squares: Array, means: Array, rows: int) -> Array:
    """Standard deviations, with 1 for a column that is constant up to rounding."""
    spreads = np.sqrt(squares / rows)
    return np.where(spreads > 4 * np.finfo(float).eps * np.abs(means), spreads, 1.0)


def scale_sparse(
    layout: SparseLayout, cells: CellCounts, means: Array, squares: Array
) -> SparseLayout:
    """The layout with each feature's spread, given the moments of the values that are not zero."""
    counts, rows = cells.numbers, cells.rows
    squares = squares + counts * means**2 * (1 - counts / rows)  # the zeros are one more group
    used = np.flatnonzero(counts)
    spreads = spreads_of(squares, means * counts / rows, rows)[used]
    return SparseLayout(layout.first, layout.end, used.tolist(), spreads.tolist())


def pool_words(
    parts: Parts, matched: Columns, cells: CellCounts, masked: bool
) -> dict[int, PooledWords]:
    """The words of each column that has any."""
    texts: dict[int, PooledWords] = {}
    votes: dict[int, list[bool]] = {}
    for site, part in parts.items():
        for words in part["words"]:
            j = matched.places[site][words["column"]]
            text = texts.setdefault(j, PooledWords(round(cells.worded[j]), cells.free[j]))
            text.form = text.form or words["free"]
            text.sites.append(site)
            votes.setdefault(j, []).append(bool(words["free"]))
    for (j, word), count in zip(matched.spellings, cells.spellings.tolist(), strict=True):
        texts[j].spellings.append((word, round(count)))
    for j in votes if masked else ():  # The sites then count alike, as their sizes are unknown.
        texts[j].free = texts[j].count * float(np.mean(votes[j]))
    return texts


def agree_on_table(
    parts: Parts,
    matched: Columns,
    cells: CellCounts,
    texts: Mapping[int, PooledWords],
    moments: tuple[Array, Array],
    standard: bool,
    kinds: Mapping[str, str],
    conventions: int,
    notes: list[str],
    warnings: list[str],
) -> tuple[TableLayout, dict[str, Magnitude]]:
    """The columns in the order of the first site, and their magnitudes.

    `kinds` are those that the user declared, by the column's name.
    """
    names, places, rows = matched.names, matched.places, cells.rows
    counts, logs, (means, squares) = cells.numbers, cells.logs, moments
    spreads = spreads_of(squares, means, rows)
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
        if cells.numeric[j] and text.count >= 3 and not kind:
            numeric_at = [s for s, part in parts.items() if places[s].index(j) in part["numeric"]]
            _check_kinds(name, text.sites, numeric_at)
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
        f"Left out column {quote(name)}, which {site} withholds. "
        "The answer differs from a pooled fit that has it."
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


def _check_present(name: str, j: int, places: dict[str, list[int]]) -> None:
    lacking = [s for s, place in places.items() if place[j : j + 1] != [j] and j not in place]
    if lacking:
        holder = next(site for site in places if site not in lacking)
        raise InputError(
            f"{lacking[0]} has no column {quote(name)}, but {holder} has. Give it the same name "
            "at every site (its cells may be empty), or leave it out with --drop."
        )


def _check_kinds(name: str, worded_at: list[str], numeric_at: list[str]) -> None:
    """Refuse a column that is all words at some sites and all numbers at the others."""
    if set(worded_at).isdisjoint(numeric_at):
        raise InputError(
            f"Column {quote(name)} holds words at {worded_at[0]}, but numbers at "
            f"{numeric_at[0]}. Write it in one way at every site, or pass --kind or --drop."
        )
