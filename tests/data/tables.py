"""A small clinic's table, and ways to write it and to compare what was loaded."""

import csv
import io

import numpy as np
from scipy import sparse

from fedroot.data import DataSpec, load

HEADER = ["id", "age", "dose", "smoker", "région", "site", "outcome"]
OPTIONS = {"target": "outcome", "site_column": "site", "drop": ("id",)}


def clinic(rows=60, seed=0):
    """The header and the rows, as text. Every seventh dose and ninth region is empty."""
    random = np.random.default_rng(seed)
    table = [list(HEADER)]
    for i in range(rows):
        age, dose = int(random.integers(30, 80)), round(random.normal(2, 3), 2)
        smoker = bool(random.random() < 0.4)
        ill = (age - 55) / 10 + dose / 3 + smoker + random.normal() > 1
        region = "" if i % 9 == 8 else ["Nord", "Süd", "west end"][random.integers(3)]
        site = ["Oslo", "Bern", "St Louis"][i % 3]
        cells = [i + 1, age, "" if i % 7 == 6 else dose, str(smoker).upper(), region, site]
        table.append([*map(str, cells), "yes" if ill else "no"])
    return table


def text_of(table, delimiter=",", **options):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, **{"lineterminator": "\n", **options}).writerows(table)
    return text.getvalue()


def write(path, content):
    """Write bytes, text, or a table as CSV."""
    content = text_of(content) if isinstance(content, list) else content
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def loaded(path, content=None, **options):
    return load(DataSpec(str(path if content is None else write(path, content)), **options))


def changed(table, column, change, rows=None):
    """A copy in which `change` maps the column's cells, in all rows or in some (1 is the first)."""
    j, rows = table[0].index(column), rows or range(1, len(table))
    return [
        [change(cell) if k == j and i in rows else cell for k, cell in enumerate(row)]
        for i, row in enumerate(table)
    ]


def dense(X):
    return X.toarray() if sparse.issparse(X) else X


def pooled(shards):
    return np.vstack([dense(s.X) for s in shards]), np.concatenate([s.y for s in shards])


def assert_same(data, twin):
    assert [(s.name, len(s.y)) for s in data.shards] == [(s.name, len(s.y)) for s in twin.shards]
    for ours, theirs in zip(pooled(data.shards), pooled(twin.shards), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-12)


def said(data):
    return "\n".join([*data.notes, *data.warnings])
