"""Partitions, held-out rows and fingerprints."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedroot import InputError
from fedroot.data import DataSpec
from fedroot.data._partition import named_partition
from tests.data.tables import OPTIONS, changed, clinic, loaded, pooled, write

TABLE = clinic(90)
Y = np.arange(3000) % 3


def parts(y, **options):
    return list(named_partition(y, DataSpec("", **options), classes=True).values())


@given(
    st.lists(st.integers(0, 3), min_size=1, max_size=30),
    st.sampled_from(
        ["iid", "label", "dirichlet:1e-9", "dirichlet:1", "dirichlet:1e9", "unequal:9"]
    ),
    st.floats(0, 1),
    st.booleans(),
)
def test_every_row_has_one_client_and_every_client_a_row(labels, kind, share, classes):
    clients = max(1, round(share * len(labels)))
    found = named_partition(
        np.array(labels), DataSpec("", clients=clients, partition=kind), classes=classes
    )
    assert list(found) == sorted(found)
    assert [len(part) > 0 for part in found.values()] == [True] * clients
    assert sorted(np.concatenate(list(found.values()))) == list(range(len(labels)))


def test_how_alike_the_clients_are():
    def purity(kind):
        return (
            sum(np.bincount(Y[part]).max() for part in parts(Y, partition=kind, clients=6)) / 3000
        )

    assert purity("label") == 1
    assert purity("dirichlet:0.05") > 0.6
    assert purity("dirichlet:1000") < 0.4
    assert purity("iid") < 0.4
    assert (np.diff(Y[np.concatenate(parts(Y, partition="label", clients=6))]) >= 0).all()


def test_the_number_of_clients():
    assert (len(parts(Y)), len(parts(Y[:4]))) == (10, 4)
    with pytest.raises(InputError, match=r"more clients \(5\) than rows \(4\)"):
        parts(Y[:4], clients=5)


@pytest.mark.parametrize(
    "options",
    [
        {"partition": "labels"},
        {"partition": "dirichlet"},
        {"partition": "dirichlet:nan"},
        {"scale": "minmax"},
        {"clients": 0},
        {"seed": -1},
        {"test_fraction": 1.0},
        {"test_fraction": 0.1, "test": "a.csv"},
    ],
    ids=str,
)
def test_bad_options(options):
    with pytest.raises(InputError, match="--" + next(iter(options)).replace("_", "-")):
        DataSpec("digits", **options)


def test_the_fingerprint_follows_rows_and_seed(tmp_path):
    def fingerprint(table=TABLE, **options):
        return loaded(tmp_path / "a.csv", table, **options).fingerprint

    others = {
        fingerprint(seed=1),
        fingerprint(changed(TABLE, "age", lambda _: "1", [1])),
        fingerprint(changed(TABLE, "outcome", {"no": "yes", "yes": "no"}.get, [1])),
    }
    assert fingerprint() == fingerprint()
    assert len(others | {fingerprint()}) == 4


@pytest.mark.parametrize("split", [{"site_column": "site"}, {"clients": 3}])
def test_held_out_rows_take_no_part_in_the_preparation(tmp_path, split):
    data = loaded(tmp_path / "a.csv", TABLE, test_fraction=0.2, **split)
    assert [(s.name, len(s.y)) for s in data.test] == [(s.name, 6) for s in data.shards]
    (train, _), (test, _) = pooled(data.shards), pooled(data.test)
    assert len({*train[:, 0], *test[:, 0]}) == 90
    np.testing.assert_allclose(train[:, :3].mean(axis=0), 0, atol=1e-12)
    for kept, held in zip(data.shards, data.test, strict=True):
        assert abs(held.y.sum() - (held.y.sum() + kept.y.sum()) / 5) < 1
    with pytest.raises(InputError, match="holds out no row"):
        loaded(tmp_path / "a.csv", test_fraction=1e-6, **split)


def test_a_test_file_is_grouped_by_site(tmp_path):
    table = changed(changed(TABLE, "site", str.upper), "site", lambda _: "Rome", [1])
    test = write(tmp_path / "t.csv", [row[::-1] for row in table])
    data = loaded(tmp_path / "a.csv", TABLE, test=str(test), **OPTIONS)
    sizes = {shard.name: len(shard.y) for shard in data.test}
    assert sizes == {"Bern": 30, "Oslo": 29, "St Louis": 30, "test": 1}
    assert (data.test[0].X == data.shards[0].X).all()


def test_a_test_folder_is_grouped_by_file(tmp_path):
    for name in ("train/a", "train/b", "test/b"):
        write(tmp_path / f"{name}.csv", TABLE)
    data = loaded(tmp_path / "train", test=str(tmp_path / "test"))
    assert [shard.name for shard in data.test] == ["b"]
    assert [shard.name for shard in loaded(tmp_path / "test").shards] == ["b"]


def test_reading_a_csv_file_imports_nothing_heavy(tmp_path):
    code = (
        "import sys; from fedroot import data; data.DataSpec; assert 'numpy' not in sys.modules;"
        "data.load(data.DataSpec(sys.argv[1]));"
        "print({'flwr', 'pandas', 'pyarrow', 'scipy', 'sklearn'} & set(sys.modules))"
    )
    path = write(tmp_path / "a.csv", TABLE)
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True) == "set()\n"
