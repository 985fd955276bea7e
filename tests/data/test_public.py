"""`fedroot.data.read` and `partition`, as a researcher calls them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_diabetes, load_digits
from sklearn.preprocessing import scale

from fedroot import InputError
from fedroot.data import partition, read
from tests.data.tables import OPTIONS, clinic, loaded, write


@pytest.mark.parametrize("scheme", ["iid", "label", "dirichlet:0.3", "unequal"])
@pytest.mark.parametrize("name", ["breast-cancer", "diabetes", "words"])
def test_the_split_is_the_command_lines(name, scheme, tmp_path):
    y = None
    if name == "words":
        y = ["b", "C", "a"] * 20
        name = write(tmp_path / "a.csv", [["x", "y"], *([i % 17, c] for i, c in enumerate(y))])
    data = read(name)
    parts = partition(y or data.y, 7, scheme, seed=3)
    shards = loaded(name, clients=7, partition=scheme, seed=3).shards
    for rows, shard in zip(parts, shards, strict=True):
        assert_array_equal(data.X[rows], shard.X)


@pytest.mark.parametrize(
    ("scheme", "released"),
    [
        ("iid", [[0, 1, 7], [2, 4, 5], [3, 6, 8]]),
        ("label", [[0, 2, 4], [6, 7, 8], [1, 3, 5]]),
        ("dirichlet:0.5", [[7], [4, 8], [0, 1, 2, 3, 5, 6]]),
    ],
)
def test_released_splits_stay(scheme, released):
    assert [part.tolist() for part in partition(np.arange(9) % 2, 3, scheme, seed=1)] == released


def test_unequal_sizes_are_log_normal():
    sizes = [len(part) for part in partition(np.zeros(200_000), 500, "unequal:0.7")]
    assert sum(sizes) == 200_000
    assert np.std(np.log(sizes)) == pytest.approx(0.7, abs=0.07)


def test_many_whole_labels_are_classes_unless_told_otherwise():
    y = np.arange(5000) % 100

    def owners(**options):  # how many clients the first ten labels go to
        return sum((y[p] < 10).sum() > 9 for p in partition(y, 10, "dirichlet:1e-6", **options))

    assert owners(classes=False) == 1 < owners()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([0, 1], 3), "more clients"),
        (([], 1), "more clients"),
        (([0, 1], 0), "n must"),
        (([0, 1], 1.5), "n must"),
        (([0, np.nan], 1), "missing"),
        (([0, None], 1), "missing"),
        ((np.eye(2), 1), "shape"),
        (([0, 1], 1, "unequal:-1"), "positive"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(InputError, match=cause):
        partition(*arguments)


def test_named_sets_equal_scikit_learns():
    digits, diabetes = read("digits", scale="none"), read("diabetes")
    assert_array_equal(np.c_[digits.X, digits.y], np.column_stack(load_digits(return_X_y=True)))
    assert_allclose(diabetes.X, scale(load_diabetes().data), atol=1e-12)
    assert (diabetes.classes, diabetes.sites, diabetes.X_test) == ([], {}, None)


def test_sites_come_from_a_column_or_a_folder(tmp_path):
    header, *rows = clinic()
    data = read(write(tmp_path / "a.csv", [header, *rows]), **OPTIONS, scale="none")
    for site, own in data.sites.items():
        mine = [row for row in rows if row[5] == site]
        assert data.X[own, 0].tolist() == [int(row[1]) for row in mine]
        assert [data.classes[k] for k in data.y[own]] == [row[6] for row in mine]
        write(tmp_path / "sites" / f"{site}.csv", [header, *mine])
    folder = read(tmp_path / "sites", drop=["id", "site"], scale="none")
    assert list(folder.sites) == ["Bern", "Oslo", "St Louis"]
    assert_array_equal(folder.X, data.X)


def test_a_test_file_gets_the_training_columns_and_doubts_are_warnings(tmp_path):
    train = write(tmp_path / "a.svm", "1 1:1 2:2\n-1 2:3\n")
    with pytest.warns(UserWarning, match="ignored 1 feature"):
        data = read(train, test=write(tmp_path / "b.svm", "1 1:5 9:1\n"))
    assert sparse.issparse(data.X)
    assert (data.X_test.toarray().tolist(), data.y_test.tolist()) == ([[5, 0]], [1])
