"""Declared columns, bounds and answers, in training and for new rows; and what a site keeps."""

import json
from dataclasses import asdict

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fedroot import InputError
from fedroot.data import (
    DataSpec,
    Preparation,
    agree,
    load,
    outline,
    personal_columns,
    read,
    read_new,
    read_site,
    summarise,
    withhold,
)
from tests.conftest import ROOT
from tests.data.tables import OPTIONS, assert_same, changed, clinic, loaded, said, write

PLAIN = {"scale": "none", "clients": 1}


def column(tmp_path, cells, **options):
    """The features and the matrix of a table with one column x."""
    table = [["x", "y"], *([cell, i % 2] for i, cell in enumerate(cells))]
    data = loaded(tmp_path / "a.csv", table, **PLAIN, **options)
    return data.preparation, data.shards[0].X


def encoded(tmp_path, preparation, table):
    stored = Preparation.from_json(json.loads(json.dumps(preparation.to_json())))
    return stored.apply(read_new(write(tmp_path / "new.csv", table), stored), "").X


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *((cell, 90) for cell in ("> 89", ">=90", "≥ 90", "90+", "90 or older", "＞89")),
        *[("Over 89", 90), ("older than 89", 90), ("under 18", 17), ("17 or younger", 17)],
        *[("<18", 17), ("<= 18", 18), ("< 0.01", 0.005), (">2,5", 2.6), ("<1", 0.5)],
    ],
)
def test_a_bound_is_read_near_it(tmp_path, cell, value):
    preparation, X = column(tmp_path, [30, 40, cell, 50])
    assert X.tolist() == [[30], [40], [value], [50]]
    assert encoded(tmp_path, preparation, [["x"], [cell]]).tolist() == [[value]]


@pytest.mark.parametrize("cells", [["<18", "18-65", ">65"], ["<50", ">=50"], [0, 1, 2, "3+"]])
def test_ranges_and_short_scales_stay_categories(tmp_path, cells):
    assert f"x={cells[-1]}" in column(tmp_path, cells * 4)[0].features


@pytest.mark.parametrize(("yes", "no"), [("Y", "N"), ("true", "false"), ("T", "F")])
def test_answers_are_read_alike(tmp_path, yes, no):
    tidy = changed(clinic(), "smoker", {"TRUE": "yes", "FALSE": "no"}.get)
    other, bern = {"yes": yes, "no": no}.get, range(2, 61, 3)
    mixed = changed(changed(tidy, "smoker", other, bern), "outcome", other, bern)
    data, twin = (loaded(tmp_path / "a.csv", table, **OPTIONS) for table in (mixed, tidy))
    assert_same(data, twin)
    assert f"read '{no}' as 'no', '{yes}' as 'yes'" in said(data) and not data.warnings
    new = [encoded(tmp_path, twin.preparation, table) for table in (mixed, tidy)]
    assert_array_equal(*new)


def test_letters_that_are_no_answers(tmp_path):
    for cells in (["N", "S", "E", "W", "no"], ["F", "M", "N", "Y"]):
        assert len(column(tmp_path, cells * 3)[0].features) == len(cells)


def test_codes_as_categories(tmp_path):
    preparation, X = column(tmp_path, ["0389", "389", "4280", "V10"], kind=("1=category",))
    assert (preparation.features, X.tolist()) == (
        ["x=0389", "x=389", "x=4280", "x=V10"],
        np.eye(4).tolist(),
    )
    new = encoded(tmp_path, preparation, [["z", "x"], ["a", "389.0"], ["b", "0389"], ["c", "1"]])
    assert new.tolist() == [[0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0]]


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        ([1, "-999.0", 3, "n.d."], {"missing": ("x=-999,N.D.",)}, [1, 2, 3, 2]),
        (["1,5", "-999,0", "2,5", 9], {"missing": ("-999", "9")}, [1.5, 2, 2.5, 2]),
        (["45%", 45, "12.5 %", 3], {"kind": ("x=percent",)}, [45, 45, 12.5, 3]),
        ([1, "low", "low", "3+"], {"kind": ("x=number",)}, [1, 2, 2, 3]),
    ],
)
def test_declarations_hold_for_new_rows_too(tmp_path, cells, options, values):
    preparation, X = column(tmp_path, cells, **options)
    new = encoded(tmp_path, preparation, [["id", "x"], *enumerate(cells)])
    assert X.tolist() == new.tolist() == [[value] for value in values]


def test_from_python(tmp_path):
    rows = zip([1, -9, 3] * 2, [1, 1, 2] * 2, ["NA", "EU", "AS"] * 2, strict=True)
    path = write(tmp_path / "a.csv", [["x", "k", "y"], *rows])
    data = read(path, kind={"k": "category"}, missing={"x": [-9]}, word="NA", scale="none")
    assert data.classes == ["AS", "EU", "NA"]
    assert data.X[:3].tolist() == [[1, 1, 0], [2, 1, 0], [3, 0, 1]]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kind": ("age",)}, "COLUMN=KIND"),
        ({"kind": ("age=date",)}, "number, category, percent"),
        ({"kind": ("age=number", "AGE=category")}, "two kinds"),
        ({"kind": ("smoker=number",)}, "it has none"),
        ({"kind": ("outcome=category",)}, "--problem"),
        ({"kind": ("id=number",)}, "no feature"),
        ({"missing": ("age=",)}, "needs a value"),
        ({"missing": ("aeg=1",)}, "for --missing. Did you mean 'age'"),
        ({"word": ("land=NA",)}, "no column 'land' for --word"),
    ],
)
def test_a_declaration_without_effect_is_refused(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        loaded(tmp_path / "a.csv", clinic(), **OPTIONS, **options)


def test_sparse_rows_take_no_declaration(tmp_path):
    with pytest.raises(InputError, match="Leave out --missing"):
        loaded(tmp_path / "a.svm", "0 1:1\n1 1:2\n", missing=("2",))


def test_the_first_release_keeps_its_reading(tmp_path):
    table = [["age", "smoker", "y"], *[[30, "yes", 0], [50, "no", 1], [40, "N", 0]] * 2]
    table.insert(3, ["> 89", "Y", 1])
    fields = asdict(DataSpec(str(write(tmp_path / "a.csv", table)), **PLAIN))
    stored = {
        k: v for k, v in fields.items() if k not in ("kind", "missing", "word", "conventions")
    }
    data = load(DataSpec.from_json(stored))
    assert data.shards[0].X[2].tolist() == [40, 0, 0, 1, 0]
    columns = [{"name": "age", "mean": 40.0}, {"name": "smoker", "categories": ["no", "yes"]}]
    old = {k: v for k, v in data.preparation.to_json().items() if k != "conventions"}
    old = Preparation.from_json(old | {"format": 1, "table": {"columns": columns}})
    assert old.apply(read_new(tmp_path / "a.csv", old), "").X[2].tolist() == [40, 0, 0]


def test_a_stored_preparation_of_format_2():
    folder = ROOT / "tests" / "stored" / "format-2" / "preparation"
    preparation = Preparation.from_json(json.loads((folder / "preparation.json").read_bytes()))
    X = preparation.apply(read_new(folder / "rows.csv", preparation), "").X
    assert_allclose(X[2:], [[90, 100, 0, 1, 0, 1, 0, 1], [40, 100, 1, 0, 1, 0, 1, 0]])


PEOPLE = [f"{a} {b}" for a in ("Ada", "Émile", "Noor") for b in ("O'Neil", "van Dijk", "Okafor")]


def visits(name="who", people=PEOPLE):
    rows = (
        [people[i % len(people)], 50 + i % 7, "ab"[i % 2], i % 2] for i in range(3 * len(people))
    )
    return [[name, "pulse", "ward", "y"], *rows]


def summary_of(tmp_path, table, **options):
    return summarise(read_site(write(tmp_path / "a.csv", table), DataSpec("")), **options)


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("who", PEOPLE, "names"),
        ("who", [", ".join(p.upper().split(" ", 1)[::-1]) for p in PEOPLE], "names"),
        ("last_name", ["ito", "roy", "kim", "diaz", "berg"], "names"),
        ("contact", [f"u{i}@example.org" for i in range(4)], "contact"),
        ("seen", [f"fell at home on day {i}" for i in range(6)], "free text"),
        ("case", [f"K-{i}" for i in range(25)], "identifiers"),
        ("drug_name", ["aspirin", "heparin", "insulin", "warfarin", "digoxin"], None),
        ("patient", ["inpatient", "outpatient"], None),
        ("pain", ["Typical Angina", "Atypical Angina", "No Pain"], None),
    ],
)
def test_names_and_free_text_are_pointed_out(tmp_path, name, values, kind):
    found = personal_columns(summary_of(tmp_path, visits(name, values)))
    assert {column: kind in text for column, text in found.items()} == (
        {name: True} if kind else {}
    )
    assert personal_columns(summary_of(tmp_path, visits(name, values), withheld=[name])) == {}


def test_a_simulation_warns_of_names_too(tmp_path):
    assert "'who' seems to hold people's names" in loaded(tmp_path / "a.csv", visits()).warnings[0]


def test_a_summary_has_no_path_and_nothing_rare(tmp_path):
    table = [["Export"], *([*row, ""] for row in visits())]
    table[1][-1], table[2][-1] = "rare", 4711.25
    table[3][2], table[4][3], table[5][2] = "B", 7, "isolation"
    table[1:] = [[row[-1], *row[:-1]] for row in table[1:]]
    text = json.dumps(outline(summary := summary_of(tmp_path, table, fewest=5)))
    assert "skipped 1 row" in text and tmp_path.name not in text
    assert [word for word in ("Okafor", "4711", "isolation", '"B"') if word in text] == []
    assert summary["target"]["labels"] == [0, 1]
    assert agree({"a": summary}, DataSpec("")).features == ["pulse", "ward=a", "ward=b"]


def test_a_tiny_site_does_not_list_its_measurements(tmp_path):
    assert "71.37" not in json.dumps(
        outline(summary_of(tmp_path, [["x", "y"], [1, 71.37], [2, 80.5]]))
    )


def test_a_column_that_one_site_withholds(tmp_path):
    rows, spec = read_site(write(tmp_path / "a.csv", visits()), DataSpec("")), DataSpec("")
    summaries = {"a": summarise(rows, withheld=["WHO", "absent"]), "b": summarise(rows)}
    assert "Okafor" not in json.dumps(summaries["a"])
    preparation = agree(summaries, spec)
    assert preparation.features == ["pulse", "ward=a", "ward=b"]
    assert preparation.warnings == [
        "Left out column 'who', which a.csv (site 'a') withholds. The answer differs from a pooled "
        "fit that has it."
    ]
    with pytest.raises(InputError, match="no column 'who'"):
        agree({"b": summaries["b"]}, spec).apply(withhold(rows, ["who"]), "")
    with pytest.raises(InputError, match="withholds 'y', which is the target"):
        summarise(rows, withheld=["y"])
