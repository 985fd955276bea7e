"""A file, a folder or a named data set as arrays, for experiments in Python."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fedroot._types import Indexes, Matrix
from fedroot.data._loading import has_own_clients, join, load
from fedroot.data._spec import DataSpec

Values = str | float | Iterable[str | float]


@dataclass(frozen=True, eq=False)
class Dataset:
    """What `read` returns.

    `X` is a NumPy array, or a SciPy CSR array for sparse data, with one column for each name in
    `features` and none for a bias. `y` holds indexes into `classes`, or the values of a quantity
    if `classes` is empty. `sites` has each site's row indexes if the data comes with sites.
    `X_test` and `y_test` are None if no row is held out. `notes` say what was done to the data.
    """

    X: Matrix = field(repr=False)
    y: Any = field(repr=False)
    features: list[str] = field(repr=False)
    classes: list[Any]
    sites: dict[str, Indexes] = field(repr=False)
    X_test: Matrix | None = field(repr=False)
    y_test: Any = field(repr=False)
    notes: list[str]


def read(
    source: str | os.PathLike[str],
    *,
    target: str | None = None,
    site_column: str | None = None,
    drop: str | Iterable[str] = (),
    kind: Mapping[str, str] | None = None,
    missing: Values | Mapping[str, Values] = (),
    word: Values | Mapping[str, Values] = (),
    problem: str | None = None,
    scale: str | None = None,
    test: str | os.PathLike[str] | None = None,
    test_fraction: float | None = None,
    seed: int = 0,
) -> Dataset:
    """Read and prepare a file, a folder with one file per site, or a named data set.

    The arguments are the options of `fedroot run`, and the arrays are those that it trains on: a
    table's words become columns of 0 and 1, empty cells are filled, and numbers are standardised
    unless `scale="none"`. Rows keep the file's order, within each site if there are sites. Doubts
    about the data are issued as warnings.

    `kind` maps columns to "number", "category" or "percent". `missing` and `word` give a value or
    several for all columns, or map columns to theirs, as in `missing={"glucose": -999}`.

    >>> data = read("breast-cancer", test_fraction=0.2)
    >>> data.X.shape, data.X_test.shape, data.classes
    ((455, 30), (114, 30), [0, 1])
    """
    source = os.fspath(source)
    own_sites = bool(site_column) or has_own_clients(source)
    spec = DataSpec(
        source,
        problem=problem,
        target=target,
        site_column=site_column,
        drop=(drop,) if isinstance(drop, str) else tuple(drop),
        kind=tuple(f"{column}={its}" for column, its in (kind or {}).items()),
        missing=declared_values(missing),
        word=declared_values(word),
        clients=None if own_sites else 1,
        scale=scale,
        test=None if test is None else os.fspath(test),
        test_fraction=test_fraction,
        seed=seed,
    )
    data = load(spec)
    for doubt in data.warnings:
        warnings.warn(doubt, stacklevel=2)
    train, held = join("", data.shards), join("", data.test) if data.test else None
    ends = np.cumsum([len(shard.y) for shard in data.shards])
    sites = {s.name: np.arange(e - len(s.y), e) for s, e in zip(data.shards, ends, strict=True)}
    return Dataset(
        X=train.X,
        y=train.y,
        features=list(data.preparation.features),
        classes=list(data.preparation.classes),
        sites=sites if own_sites else {},
        X_test=held.X if held else None,
        y_test=held.y if held else None,
        notes=data.notes,
    )


def declared_values(values: Values | Mapping[str, Values]) -> tuple[str, ...]:
    """The values as --missing and --word take them."""
    return tuple(
        '{}="{}"'.format(column, str(value).replace('"', '""'))
        for column, own in (values if isinstance(values, Mapping) else {"": values}).items()
        for value in (own if isinstance(own, Iterable) and not isinstance(own, str) else [own])
    )
