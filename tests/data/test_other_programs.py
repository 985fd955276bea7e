"""Files of Stata, SPSS and SAS, and what spreadsheets and Parquet hide in theirs."""

import io
import sys
import types
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt
from numpy.testing import assert_allclose, assert_array_equal

from fedroot import InputError
from fedroot.data import read_file, read_new
from tests.data.tables import assert_same, loaded, said, write

FRAME = pd.DataFrame(
    {
        "age": [30.0, 41, 52, 63, 74, 35],
        "race": [1, 2, 3, 1, 2, 3],
        "pain": [0, 3, 10, 5, 7, 2],
        "y": [0, 1, 1, 0, 1, 0],
    }
)
LABELS = {
    "race": {1: "white", 2: "black", 3: "asian"},
    "pain": {0: "none", 10: "worst"},
    "y": {0: "Survived", 1: "Died"},
}
PLAIN = {"scale": "none", "clients": 1}


@pytest.fixture
def save(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")

    def save(kind, frame=FRAME, **options):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.{kind}"
        getattr(pyreadstat, f"write_{kind}")(frame, path, **options)
        return path

    return save


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("dta", {}),
        ("dta", {"version": 10}),
        ("sav", {}),
        ("sav", {"compress": True}),
        ("xport", {}),
    ],
)
def test_equal_to_the_csv_file_or_refused_when_cut(save, tmp_path, kind, options):
    frame = FRAME.assign(age=[30.5, None, 52, 63, 74, 35], race=list("aäbaäb"))
    path = save(kind, frame, **options)
    assert_same(loaded(path), loaded(tmp_path / "a.csv", frame.to_csv(index=False)))
    with pytest.raises(InputError, match="truncated or damaged"):
        loaded(tmp_path / "cut", path.read_bytes()[:-90])


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels(save, kind):
    path = save(kind, variable_value_labels=LABELS)
    data = loaded(path, **PLAIN)
    preparation, [shard] = data.preparation, data.shards
    assert preparation.features == ["age", "race=asian", "race=black", "race=white", "pain"]
    assert (preparation.classes, data.warnings) == (["Survived", "Died"], [])
    assert_array_equal(
        np.c_[shard.X[:, 1:], shard.y], np.c_[np.eye(3)[3 - FRAME.race], FRAME.iloc[:, 2:]]
    )
    # In a file of one row, the pain happens to have a label too.
    row = read_new(save(kind, FRAME[2:3], variable_value_labels=LABELS), preparation)
    assert_array_equal(preparation.apply(row, "").X, shard.X[2:3])
    codes = loaded(path, kind=("race=number", "y=number"), **PLAIN)
    assert_array_equal(codes.shards[0].X, FRAME.iloc[:, :3])
    for code in ("race=3", "race=asian"):
        assert "race=asian" not in loaded(path, missing=(code,)).preparation.features


def test_missing_codes(save):
    frame = FRAME.assign(pain=[0, 3, 11, 5, 8, 4])
    tagged = frame.astype({"pain": object}).replace({"pain": {11: "a"}})
    unmarked = save("sav", frame, variable_value_labels={"pain": {11: "Don't know"}})
    assert "--missing pain=CODE" in loaded(unmarked).warnings[0]
    for data in (
        loaded(save("sav", frame, missing_ranges={"pain": [11]}), **PLAIN),
        loaded(save("dta", tagged, missing_user_values={"pain": ["a"]}), **PLAIN),
        loaded(unmarked, missing=("pain=11",), **PLAIN),
    ):
        assert (data.shards[0].X[:, 2].tolist(), data.warnings) == ([0, 3, 4, 5, 8, 4], [])


def test_without_pyreadstat_the_message_names_the_extra(tmp_path, monkeypatch):
    FRAME.to_stata(tmp_path / "a.dta")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"Stata file.*fedroot\[readstat\]"):
        loaded(tmp_path / "a.dta")


@pytest.mark.parametrize("name", ["sample.dta", "sample.sav", "sample.sas7bdat", "sample.xpt"])
def test_files_that_the_programs_saved(real_data, name):
    pytest.importorskip("pyreadstat")
    options = {"target": "myord", "drop": ("mychar,mydate,dtime,mytime",), "problem": "softmax"}
    options["kind"] = ("mylabl=number", "myord=number")
    folder = real_data / "formats"
    assert_same(loaded(folder / name, **options), loaded(folder / "sample.csv", **options))


def test_a_sas_catalog_beside_the_file_gives_the_labels(real_data, tmp_path, monkeypatch):
    """pyreadstat cannot write a catalog, so its answer for one is stood in for."""
    pyreadstat = pytest.importorskip("pyreadstat")
    facts = types.SimpleNamespace(value_labels={"BEST": {1.0: "one", 2.0: "two"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda _: (None, facts))
    write(tmp_path / "formats.sas7bcat", b"catalog")
    path = write(tmp_path / "a.sas7bdat", (real_data / "formats/sample.sas7bdat").read_bytes())
    assert read_file(path, (), None, None).columns[4].tolist() == ["one", "two"] * 2 + ["one"]


def workbook(path, change):
    book = openpyxl.Workbook()
    for row in [list(FRAME), *FRAME.to_numpy().tolist()]:
        book.active.append(row)
    change(book, book.active)
    book.save(path / "a.xlsx")
    return loaded(path / "a.xlsx", target="y", **PLAIN)


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_does_not_win(tmp_path, state):
    def hide(book, _):
        old = book.create_sheet("old", 0)
        for row in [list(FRAME), *(FRAME * 2).to_numpy().tolist() * 3]:
            old.append(row)
        old["A2"], old.sheet_state, book.active = "#REF!", state, 1

    data = workbook(tmp_path, hide)
    assert_array_equal(data.shards[0].X, FRAME.iloc[:, :3])
    assert not data.warnings and "hidden ('old')" in said(data)


@pytest.mark.parametrize(
    ("change", "warning", "value"),
    [
        (lambda _, s: s.cell(3, 3, "#DIV/0!"), "an error", 4.8),
        (lambda _, s: s.cell(3, 3, "=A3*2"), "no saved value", 4.8),
        (lambda _, s: s.merge_cells("B3:C3"), "merged with another column", 4.8),
        (lambda _, s: s.merge_cells("C2:C3"), "merged with those above", 0),
    ],
)
def test_cells_that_would_be_empty_get_a_warning(tmp_path, change, warning, value):
    data = workbook(tmp_path, change)
    [line] = data.warnings
    assert "row 3, column 'pain'" in line and warning in line
    assert data.shards[0].X[1, 2] == pytest.approx(value)


def test_a_target_of_unsaved_formulas_is_refused_with_the_cause(tmp_path):
    with pytest.raises(InputError, match="no saved value"):
        workbook(tmp_path, lambda _, s: [s.cell(i, 4, "=1") for i in range(2, 8)])


def test_a_merged_title_gets_no_warning(tmp_path):
    def title(_, sheet):
        sheet.insert_rows(1)
        sheet["A1"] = "Study of 2020"
        sheet.merge_cells("A1:D1")

    assert workbook(tmp_path, title).warnings == []


def test_old_excel(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("s")
    for i, row in enumerate([["x", "y"], [1, 0], [None, 1], [None, 1], [3, 0]]):
        for j, cell in enumerate(row):
            if cell is not None:
                sheet.write(i, j, cell)
    book.save(tmp_path / "a.xls")
    assert loaded(tmp_path / "a.xls").warnings == []
    sheet.row(3).set_cell_error(0, "#DIV/0!")
    book.save(tmp_path / "a.xls")
    [line] = loaded(tmp_path / "a.xls").warnings
    assert "row 4, column 'x': an error" in line


def test_open_document(tmp_path):
    def cell(value, more=""):
        return f'<table:table-cell office:value-type="float" office:value="{value}" {more}/>'

    name = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    error = 'table:formula="of:=1/0" office:value-type="string" office:string-value=""'
    rows = [
        name.format("x") + name.format("y"),
        cell(4, 'table:number-rows-spanned="2"') + cell(0),
        "<table:covered-table-cell/>" + cell(1),
        f'<table:table-cell {error} calcext:value-type="error"/>' + cell(1),
        '<table:table-cell table:formula="of:=1+1"/>' + cell(0),
        cell(1) + cell(0),
    ]
    spaces = " ".join(f'xmlns:{n}="urn:{n}"' for n in ("office", "table", "text", "calcext"))
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        table = f'<table:table table:name="s">{body}</table:table>'
        archive.writestr("content.xml", f"<office:body {spaces}>{table}</office:body>")
    data = loaded(tmp_path / "a.ods", content.getvalue(), **PLAIN)
    assert_allclose(data.shards[0].X[:, 0], [4, 4, 3, 3, 1])
    assert [line.split(", ")[1] for line in data.warnings] == ["row 4", "row 5", "row 3"]


@pytest.mark.parametrize(
    "kind", [pa.date32(), pa.date64(), pa.timestamp("ms"), pa.timestamp("ms", "Europe/Oslo")]
)
def test_a_parquet_date_past_the_year_9999(tmp_path, kind):
    days = pa.array([0, 3_000_000, None], pa.int32()).cast(pa.date32())
    pq.write_table(pa.table({"until": days.cast(kind), "y": [0, 1, 0]}), tmp_path / "a.parquet")
    cells = read_file(tmp_path / "a.parquet", (), None, None).columns[0].tolist()
    assert [cell.partition(" ")[0] for cell in cells] == ["1970-01-01", "10183-09-21", ""]


def test_a_stata_file_that_lost_its_value_labels_is_refused(tmp_path):
    pytest.importorskip("pyreadstat")
    path = tmp_path / "a.dta"
    frame = pd.DataFrame({"ward": pd.Categorical(["east", "west"] * 3), "y": range(6)})
    frame.to_stata(path, version=118, write_index=False)
    content = path.read_bytes()
    path.write_bytes(content[: content.index(b"east")])
    with pytest.raises(InputError, match="truncated or damaged"):
        loaded(path)
