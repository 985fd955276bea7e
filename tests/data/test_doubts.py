"""Cells that could mean two things are read in the likelier way, and the user is told."""

import datetime

import numpy as np
import pytest

from fedroot import InputError
from fedroot.data import DataSpec, agree, read_site, summarise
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

TABLE = clinic()
PLAIN = {"scale": "none", "clients": 1, "target": "y"}


def with_column(cells):
    return [["x", "c", "y"], *([i % 7, cell, i % 2] for i, cell in enumerate(cells))]


@pytest.mark.parametrize(
    ("text", "target", "classes"),
    [
        ("smoker,y\nN,Y\nY,N\nN,N\nY,Y\n", "y", ["N", "Y"]),
        (",smoker,y\n0,no,Y\n1,yes,N\n2,no,N\n3,yes,Y\n", "y", ["N", "Y"]),
        ("sex,flu\nM,flu\nF,cold\nM,cold\nF,flu\n", "flu", ["cold", "flu"]),
    ],
)
def test_a_column_named_like_one_of_its_values(tmp_path, text, target, classes):
    data = loaded(tmp_path / "a.csv", text, target=target, clients=1)
    assert data.preparation.classes == classes
    assert data.shards[0].y.tolist() == [1, 0, 0, 1]


def test_a_first_row_of_stray_words_is_not_units(tmp_path):
    def table(word):
        return changed(changed(TABLE, "age", lambda _: word, [1]), "dose", lambda _: word, [1])

    data, twin = (loaded(tmp_path / "a.csv", [row[1:] for row in table(w)]) for w in ("lost", ""))
    assert_same(data, twin)


def test_times_are_not_sparse_pairs(tmp_path):
    data = loaded(tmp_path / "a.tsv", "5\t10:30\t0\n6\t10:30\t1\n7\t10:30\t1\n")
    assert data.preparation.features == ["column1", "column2=10:30"]


@pytest.mark.parametrize(
    ("cells", "values", "warning"),
    [
        (["12%", "12", "0"], [0.12, 12, 0], "line 3, column 'c': this number has no percent"),
        (["12%", "0", "50%"], [0.12, 0, 0.5], None),
        (["1,5", "2.5", "1.234"], [1.5, 2.5, 1.234], "line 4, column 'c': numbers like 1.234"),
        (["1,5", "2.5", "3"], [1.5, 2.5, 3], None),
        (["10001", "02134", "0"], [10001, 2134, 0], "line 3, column 'c': a number with a leading"),
        (["₹1,23,456", "₹12,34,567.5", "₹9"], [123456, 1234567.5, 9], None),
    ],
)
def test_numbers(tmp_path, cells, values, warning):
    data = loaded(tmp_path / "a.csv", with_column(cells), **PLAIN)
    assert data.shards[0].X[:, 1].tolist() == values
    assert [warning in line for line in data.warnings] == [True] * bool(warning)


def test_grades_with_signs_are_words(tmp_path):
    data = loaded(tmp_path / "a.csv", with_column(["0-", "0+", "A-"] * 2), **PLAIN)
    assert data.preparation.features == ["x", "c=0+", "c=0-", "c=A-"]


@pytest.mark.parametrize(
    ("others", "doubted"), [(["EU", "APAC"], True), (["TRUE", "FALSE"], False)]
)
def test_na_among_codes(tmp_path, others, doubted):
    data = loaded(tmp_path / "a.csv", with_column([*others, "NA"] * 4), **PLAIN)
    assert len(data.preparation.features) == 3
    assert ("line 4, column 'c': NA was read as empty" in said(data)) == doubted


@pytest.mark.parametrize(("other", "clients"), [("EU", ["EU", "NA"]), ("Oslo", ["Oslo"])])
def test_na_as_a_site(tmp_path, other, clients):
    data = loaded(tmp_path / "a.csv", with_column([other, other, "NA"] * 4), site_column="c")
    assert list(data.preparation.rows) == clients


def test_merged_spellings_are_reported(tmp_path):
    table = TABLE
    for column in ("smoker", "site", "outcome"):
        table = changed(table, column, str.swapcase, [1])
    text = said(loaded(tmp_path / "a.csv", table, **OPTIONS))
    for j in (3, 5, 6):
        assert f"In column '{TABLE[0][j]}', read '{table[1][j]}' as '{TABLE[1][j]}'." in text


@pytest.mark.parametrize("style", ["%Y-%m-%d", "%d.%m.%Y %H:%M", "%d-%b-%y", "%B %d, %Y"])
def test_dates_that_repeat_are_not_categories(tmp_path, style):
    days = [datetime.date(2024, 1, 1) + datetime.timedelta(i % 40) for i in range(200)]
    data = loaded(tmp_path / "a.csv", with_column(d.strftime(style) for d in days), **PLAIN)
    assert data.preparation.features == ["x"]
    assert "'c': it holds dates" in data.warnings[0]


@pytest.mark.parametrize("distinct", [15, 60])
def test_numbers_with_a_unit(tmp_path, distinct):
    table = with_column(f"{50 + i % distinct} kg" for i in range(60))
    assert "take the unit out" in loaded(tmp_path / "a.csv", table, **PLAIN).warnings[0]


@pytest.mark.parametrize(
    ("word", "encoding"), [("Москва", "cp1251"), ("北京", "gbk"), ("Conceição", "cp1252")]
)
def test_other_code_pages(tmp_path, word, encoding):
    data = loaded(tmp_path / "a.csv", text_of(with_column([word] * 4)).encode(encoding), **PLAIN)
    assert ("save it as UTF-8" in said(data)) == (encoding != "cp1252")


def test_row_labels_that_pandas_named(tmp_path):
    table = [["Unnamed: 0", *TABLE[0][1:]], *TABLE[1:]]
    data = loaded(tmp_path / "a.csv", table, site_column="site")
    assert_same(data, loaded(tmp_path / "b.csv", TABLE, **OPTIONS))


def test_a_repeated_name_is_placed(tmp_path):
    with pytest.raises(InputError, match=r"'a' \(columns 1 and 3\)"):
        loaded(tmp_path / "a.csv", "a,b,a,y\n1,2,3,0\n4,5,6,1\n")


def test_copies_in_a_folder(tmp_path):
    for name in ("Oslo.csv", "Oslo.csv~", "Oslo.csv.bak", "Oslo (1).csv"):
        write(tmp_path / name, TABLE)
    data = loaded(tmp_path, **OPTIONS)
    assert "Clients: 'Oslo', 'Oslo (1)'." in data.notes
    assert "Oslo (1).csv has the same rows as" in data.warnings[0]


@pytest.mark.parametrize(("rows", "words"), [(1, 2), (3, 7), (30, 25)])
def test_small_sites_keep_their_categories(tmp_path, rows, words):
    table = [["name", "c", "s", "y"]]
    table += [[f"P{i}", f"w{i % words:02}", f"{i // rows:03}", i % 2] for i in range(120)]
    data = loaded(tmp_path / "a.csv", table, site_column="s")
    assert (pooled(data.shards)[0] == np.eye(words)[np.arange(120) % words]).all()
    assert ["Ignored column 'name'" in line for line in data.warnings] == [True]


def test_words_that_a_deployed_site_withholds_are_reported(tmp_path):
    cells, spec = {"a": ["u", "v"] * 3, "b": ["u", "w"]}, DataSpec("")
    files = {site: write(tmp_path / site, with_column(own)) for site, own in cells.items()}
    preparation = agree({site: summarise(read_site(p, spec)) for site, p in files.items()}, spec)
    assert preparation.features == ["x", "c=u", "c=v"]
    # The site b names neither of its words, but counts the u that a has named.
    assert "rare words of 1 cell" in said(preparation)


def test_one_warning_for_a_column_at_many_sites(tmp_path):
    table = changed(clinic(120), "age", lambda _: "old", [1, 2, 3])
    [warning] = loaded(tmp_path / "a.csv", table, **OPTIONS).warnings
    assert "line 2, column 'age'" in warning
    assert "3 such cells" in warning


def test_a_small_spread_on_a_large_offset(tmp_path):
    values = 1e12 + np.random.default_rng(0).normal(0, 0.3, 3000)
    table = [["x", "c", "s", "y"], *([x, 0.7, i % 7, i % 2] for i, x in enumerate(values.tolist()))]
    X, _ = pooled(loaded(tmp_path / "a.csv", table, site_column="s").shards)
    assert X[:, 0].std() == pytest.approx(1, abs=1e-3)
    assert not X[:, 1].any()


def test_many_faults_at_once(tmp_path):
    table = changed(TABLE, "dose", lambda cell: cell.replace(".", ",") or "N/A")
    table = changed(table, "site", lambda cell: f" {cell.upper()} ", range(1, 9))
    table = [[*row[::-1], "", ""] for row in table]
    text = text_of([["Export"], [], *table[:9], [""] * 9, *table[9:]], ";", lineterminator="\r\n")
    data = loaded(tmp_path / "a.csv", text.encode("utf-16"), **OPTIONS)
    assert_same(data, loaded(tmp_path / "b.csv", [row[::-1] for row in TABLE], **OPTIONS))
