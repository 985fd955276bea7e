"""Sites agree through summaries on what scikit-learn finds from the pooled rows."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import StandardScaler, normalize

from fedroot import InputError
from fedroot.data import DataSpec, Preparation, agree, outline, read_site, summarise
from tests.data.tables import (
    OPTIONS,
    assert_same,
    changed,
    clinic,
    loaded,
    pooled,
    said,
    text_of,
    write,
)

TABLE = clinic(90)


def as_folder(folder, table, change=lambda site, own: own):
    for site in {row[5] for row in table[1:]}:
        own = [row[:5] + row[6:] for row in table if row[5] in ("site", site)]
        write(folder / f"{site}.csv", change(site, own))
    return folder


def by_pandas(frame, site, target, drop):
    frame = frame.sort_values(site, kind="stable").drop(columns=[site, target, drop])
    numeric = frame.select_dtypes("number")
    filled = StandardScaler().fit_transform(SimpleImputer().fit_transform(numeric))
    words = pd.get_dummies(frame.drop(columns=numeric.columns).astype("string"), prefix_sep="=")
    return pd.DataFrame(filled, frame.index, numeric.columns).join(words).rename(columns=str.lower)


def assert_equals_frame(data, expected):
    names = [name.lower() for name in data.preparation.features]
    assert sorted(names) == sorted(expected.columns)
    np.testing.assert_allclose(pooled(data.shards)[0], expected[names].astype(float), atol=1e-12)


def test_equals_pooled_preparation(tmp_path):
    data = loaded(tmp_path / "a.csv", TABLE, **OPTIONS)
    frame = pd.read_csv(io.StringIO(text_of(TABLE)))
    assert_equals_frame(data, by_pandas(frame, "site", "outcome", "id"))
    for fact in ("positive class is 'yes'", "'smoker', 'région'", "Filled 22 empty", "logistic"):
        assert fact in said(data)
    assert not data.warnings


def test_heart(real_data):
    path = real_data / "heart_disease_uci.csv"
    data = loaded(path, target="num", site_column="dataset", drop=("id",))
    frame = pd.read_csv(io.StringIO(path.read_text().replace("FAL SE", "FALSE")))
    assert_equals_frame(data, by_pandas(frame, "dataset", "num", "id"))
    assert data.preparation.rows == frame["dataset"].value_counts().to_dict()
    assert (data.preparation.problem, data.preparation.classes) == ("softmax", [0, 1, 2, 3, 4])
    assert "Filled 1,759 empty cells" in said(data)
    assert not data.warnings


@pytest.mark.parametrize("fraction", [None, 0.2])
def test_column_folder_and_deployment_agree_exactly(tmp_path, fraction):
    column = loaded(tmp_path / "a.csv", TABLE, **OPTIONS, test_fraction=fraction)
    folder = as_folder(
        tmp_path / "sites",
        TABLE,
        lambda site, own: text_of([row[::-1] for row in own], ";") if site == "Oslo" else own,
    )
    paths = sorted(folder.iterdir(), reverse=True)
    write(folder / "README.md", "# Three sites")
    write(folder / ".DS_Store", b"\0\1")
    spec = DataSpec(str(folder), target="outcome", drop=("id",), test_fraction=fraction)
    from_folder = loaded(folder, target="outcome", drop=("id",), test_fraction=fraction)
    assert (from_folder.preparation, from_folder.fingerprint) == (
        column.preparation,
        column.fingerprint,
    )

    raw = {path.stem: read_site(path, spec) for path in paths}
    sent = json.dumps({site: summarise(rows) for site, rows in raw.items()}, allow_nan=False)
    returned = json.dumps(agree(json.loads(sent), spec).to_json(), allow_nan=False)
    preparation = Preparation.from_json(json.loads(returned))
    assert preparation == column.preparation
    for shard in column.shards:
        own = preparation.apply(raw[shard.name], shard.name)
        assert (own.X == shard.X).all()
        assert (own.y == shard.y).all()


@pytest.mark.parametrize("rows", [4, 200])
def test_a_summary_lists_no_values(tmp_path, rows):
    table = [["name", "remark", "income", "ward", "cost"]]
    table += [
        [f"P{i}x", f"said {i}x", f"{71000 + i * i}.37", "East", f"{i}.13"] for i in range(rows)
    ]
    summary = json.dumps(
        outline(summarise(read_site(write(tmp_path / "a.csv", table), DataSpec(""))))
    )
    leaked = {cell for row in table[1:] for cell in row if cell in summary}
    assert leaked == {"East"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda own: [row[:2] + row[3:] for row in own], "Oslo.csv .* has no column 'dose'"),
        (lambda own: changed(own, "smoker", lambda c: str(len(c) % 2)), "numbers at Oslo.csv"),
        (lambda own: changed(own, "outcome", lambda c: str(len(c) % 2)), "Oslo.csv .* the target"),
        (lambda own: own[1:], "Oslo.csv .*no header"),
        (lambda own: "1 1:1\n0 2:1\n", "Oslo.csv .*sparse rows"),
    ],
)
def test_a_site_that_does_not_fit_is_named(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        loaded(as_folder(tmp_path, TABLE, lambda site, own: change(own) if site == "Oslo" else own))


def test_sites_with_other_names_for_two_classes(tmp_path):
    write(tmp_path / "a.svm", "0 1:1\n1 1:2\n" * 3)
    write(tmp_path / "b.svm", "-1 1:1\n1 1:2\n" * 3)
    assert "those of b.svm" in loaded(tmp_path).warnings[0]


def test_a_column_and_a_class_that_one_site_lacks(tmp_path):
    table = [row for row in TABLE if row[5:] != ["Bern", "yes"]]
    table = [[*row[:2], "", row[3], "", *row[5:]] if row[5] == "Bern" else row for row in table]
    data = loaded(tmp_path / "a.csv", table, **OPTIONS)
    assert_equals_frame(data, by_pandas(pd.read_csv(tmp_path / "a.csv"), "site", "outcome", "id"))
    assert not data.shards[0].y.any()


def test_identifiers(tmp_path):
    kept = loaded(tmp_path / "a.csv", text_of(TABLE).replace("id,", "nr,", 1), site_column="site")
    assert kept.preparation.features[0] == "nr"
    assert ["'nr' looks like an identifier" in line for line in kept.warnings] == [True]
    data = loaded(tmp_path / "b.csv", changed(TABLE, "id", "P-{}".format), site_column="site")
    assert "Ignored column 'id'" in data.warnings[0]
    assert_same(data, loaded(tmp_path / "c.csv", TABLE, **OPTIONS))


def test_a_large_offset_and_a_constant_column(tmp_path):
    values = 1e9 + np.random.default_rng(0).normal(size=90)
    table = [["x", "c", "s", "y"], *([x, 0.1, i % 3, i % 2] for i, x in enumerate(values.tolist()))]
    X, _ = pooled(loaded(tmp_path / "a.csv", table, site_column="s").shards)
    assert X[:, 0].std() == pytest.approx(1, abs=1e-6)
    assert np.abs(X[:, 1]).max() < 1e-15


def test_many_categories_stay_sparse(tmp_path):
    table = [["x", "town", "y"], *([i % 7, f"t{i % 300:03}", i % 2] for i in range(900))]
    [shard] = loaded(tmp_path / "a.csv", table, clients=1, scale="none").shards
    assert sparse.issparse(shard.X)
    expected = np.column_stack([np.arange(900) % 7, np.eye(300)[np.arange(900) % 300]])
    assert (shard.X.toarray() == expected).all()


@pytest.mark.parametrize("scale", ["standard", "unit-rows"])
def test_scaling_sparse_sites(tmp_path, scale):
    write(tmp_path / "a.svm", "0 1:1 2:5\n1\n0 4:2\n")
    write(tmp_path / "b.svm", "1 1:3\n0 1:-1 2:0.5\n")
    X, _ = pooled(loaded(tmp_path).shards)
    data = loaded(tmp_path, scale=scale)
    scaler = StandardScaler(with_mean=False).fit_transform if scale == "standard" else normalize
    assert all(sparse.issparse(shard.X) for shard in data.shards)
    np.testing.assert_allclose(pooled(data.shards)[0], scaler(X))


def test_unit_rows_of_a_table():
    X, _ = pooled(loaded("diabetes", scale="none").shards)
    np.testing.assert_allclose(
        pooled(loaded("diabetes", scale="unit-rows").shards)[0], normalize(X)
    )


@pytest.mark.parametrize(
    ("labels", "given", "problem", "classes"),
    [
        ([2.5, -1] * 3, None, "logistic", [-1, 2.5]),
        ([10, 9, 300] * 3, None, "softmax", [9, 10, 300]),
        (["b", "a", "C"], None, "softmax", ["a", "b", "C"]),
        ([1, 2, "3+"] * 3, None, "softmax", [1, 2, "3+"]),
        ([0.5, 1.5, 2.5] * 3, None, "least-squares", []),
        ([3, 1, 4, 5, 9], None, "least-squares", []),
        (list(range(26)) * 3, None, "least-squares", []),
        (list(range(26)) * 3, "softmax", "softmax", list(range(26))),
        (list(range(26)) * 3, "mlp", "mlp", list(range(26))),
        ([0, 1] * 3, "least-squares", "least-squares", []),
    ],
)
def test_the_problem(tmp_path, labels, given, problem, classes):
    table = [["x", "y"], *enumerate(labels)]
    data = loaded(tmp_path / "a.csv", table, problem=given, clients=1)
    assert (data.preparation.problem, data.preparation.classes) == (problem, classes)
    assert [classes[i] if classes else i for i in data.shards[0].y] == labels


def test_a_newer_format_is_refused(tmp_path):
    saved = loaded(tmp_path / "a.csv", TABLE).preparation.to_json()
    with pytest.raises(InputError, match="Upgrade fedroot"):
        Preparation.from_json(saved | {"format": 3})
    summary = summarise(read_site(write(tmp_path / "b.csv", TABLE), DataSpec("")))
    with pytest.raises(InputError, match="'north' sent a summary of format 3"):
        agree({"north": summary | {"format": 3}}, DataSpec(""))
