"""An ordinary table gives the rows of its clean twin; an ambiguous one gives a message."""

import bz2
import csv
import gzip
import io
import lzma
import unicodedata
import zipfile

import numpy as np
import pytest

from fedroot import InputError
from fedroot.data._tables.cells import to_number
from tests.data.tables import OPTIONS, assert_same, changed, clinic, loaded, pooled, said, text_of

TABLE = clinic()
TEXT = text_of(TABLE)
COMMAS = changed(TABLE, "dose", lambda cell: cell.replace(".", ","))


def zipped(content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("clinic.csv", content)
    return file.getvalue()


TWINS = {
    "semicolons and decimal commas": text_of(COMMAS, ";"),
    "quoted decimal commas": text_of(COMMAS),
    "tabs": text_of(TABLE, "\t"),
    "bars": text_of(TABLE, "|"),
    "sep line": "sep=;\n" + text_of(TABLE, ";"),
    "all quoted": text_of(TABLE, quoting=csv.QUOTE_ALL),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": text_of(TABLE, "\t").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "windows-1252": TEXT.encode("cp1252"),
    "two encodings": text_of(TABLE[:30]).encode() + text_of(TABLE[30:]).encode("cp1252"),
    "decomposed accents": unicodedata.normalize("NFD", TEXT),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "title": "Clinic export, 2024\n\n" + TEXT,
    "padded title": "Clinic export;;;;;;\nRows;60;;;;;\n" + text_of(COMMAS, ";"),
    "group names": "Patient,,Tests,,,,\n" + TEXT,
    "units": [TABLE[0], ["", "years", "mg", "", "", "", ""], *TABLE[1:]],
    "one unit": [TABLE[0], ["", "", "mg", "", "", "", ""], *TABLE[1:]],
    "totals": [*TABLE, ["Total", "3300", "120", "", "", "", ""]],
    "footnote": TEXT + "\nSource: the registry\n",
    "padded footnote": [*TABLE, ["Source: the registry", *[""] * 6]],
    "end-of-file mark": TEXT + "\x1a",
    "repeated header": [*TABLE[:30], TABLE[0], *TABLE[30:]],
    "empty rows": TEXT.replace("\n", "\n\n  \n,,,,,,\n"),
    "trailing columns": TEXT.replace("\n", ",,\n"),
    "trailing separator below the header": [TABLE[0], *([*row, ""] for row in TABLE[1:])],
    "row labels": [["", *TABLE[0]], *([str(i), *row] for i, row in enumerate(TABLE[1:]))],
    "spaces": TEXT.replace(",", " , "),
    "names in capitals": [[name.upper() for name in TABLE[0]], *TABLE[1:]],
    "labels in capitals": changed(TABLE, "outcome", lambda c: f" {c.upper()}.", range(1, 20)),
    "sites in lower case": changed(TABLE, "site", str.lower, range(1, 10)),
    "space in a word": changed(TABLE, "smoker", lambda cell: cell[:3] + " " + cell[3:], [4]),
    "currency": changed(TABLE, "age", lambda cell: f"${cell}.00"),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "zip": zipped(TEXT),
} | {
    f"{mark} for missing": [[cell or mark for cell in row] for row in TABLE]
    for mark in ("?", "NA", "N/A", "n/a", "NaN", "NULL", "-", "#N/A")
}


@pytest.mark.parametrize("options", [OPTIONS, {}], ids=["with names", "without options"])
@pytest.mark.parametrize("name", TWINS)
def test_twin(tmp_path, name, options):
    data = loaded(tmp_path / "a.csv", TWINS[name], **options)
    twin = loaded(tmp_path / "b.csv", TEXT, **options)
    assert_same(data, twin)
    assert [f.lower() for f in data.preparation.features] == [
        f.lower() for f in twin.preparation.features
    ]
    assert data.preparation.classes == ["no", "yes"]


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("title", ["", "A title\n"])
def test_no_header(tmp_path, delimiter, title):
    text = title + text_of((COMMAS if delimiter == ";" else TABLE)[1:], delimiter)
    data = loaded(tmp_path / "a.csv", text, target="7", site_column="column6", drop=("1",))
    assert_same(data, loaded(tmp_path / "b.csv", TEXT, **OPTIONS))
    assert "no header" in said(data)


@pytest.mark.parametrize(
    ("text", "features"),
    [
        ("1 2.5  0\n3\t4 1\n 5 6 1\n", ["column1", "column2"]),
        ("1;2,5;0\n3;4;1\n5;6;1\n", ["column1", "column2"]),
        ("0,1,2\n1,2.5,0\n3,4,1\n5,6,1\n", ["0", "1"]),
        ("2020,2030,label\n1,2.5,0\n3,4,1\n5,6,1\n", ["2020", "2030"]),
        ("# a b y\n1 2.5 0\n3 4 1\n5 6 1\n", ["a", "b"]),
        ("T,t,y\n1,2.5,0\n3,4,1\n5,6,1\n", ["T", "t"]),
        ("# made by savetxt\n1,2.5,0\n# a remark\n3,4,1\n5,6,1\n", ["column1", "column2"]),
    ],
)
def test_small_numeric_tables(tmp_path, text, features):
    data = loaded(tmp_path / "a.txt", text, scale="none", clients=1)
    assert data.preparation.features == features
    assert data.shards[0].X.tolist() == [[1, 2.5], [3, 4], [5, 6]]
    assert data.shards[0].y.tolist() == [0, 1, 1]


@pytest.mark.parametrize("header", [[], [["cap", "stem", "kind"]]])
def test_table_of_words(tmp_path, header):
    rows = [["xfb"[i % 3], "ts"[i % 2], "ep"[i % 5 == 0]] for i in range(30)]
    X, y = pooled(loaded(tmp_path / "a.csv", header + rows).shards)
    assert X.shape == (30, 5)
    assert y.sum() == 6


@pytest.mark.parametrize(
    ("cell", "mark", "number"),
    [
        ("1,234.5", ".", 1234.5),
        ("1.234,5", ",", 1234.5),
        ("1\u202f234,5", ",", 1234.5),
        ("1'234.5", ".", 1234.5),
        ("−1,5E2", ",", -150),
        ("(2.5)", ".", -2.5),
        ("2.5-", ".", -2.5),
        ("-€3", ".", -3),
        ("12.5 %", ".", 0.125),
        ("１２", ".", 12),
        ("1_000", ".", None),
        ("1,5", ".", None),
        ("0,123", ".", None),
        ("1.2.2024", ",", None),
        ("10-20", ".", None),
        ("$", ".", None),
    ],
)
def test_styles_of_numbers(cell, mark, number):
    assert to_number(cell, mark) == number


@pytest.mark.parametrize(
    ("text", "value", "warned"),
    [
        ("x;y\n1,234;0\n2,5;1\n", 1.234, False),
        ("x;y\n1.234;0\n2.000,5;1\n", 1234, False),
        ('x,y\n"1,234",0\n2.5,1\n', 1234, False),
        ("x,y\n1.234,0\n2,1\n", 1.234, False),
        ("x;z;y\n1,234;0,5;0\n2;1;1\n", 1.234, False),
        ("x;z;y\n1.234;0,5;0\n2;1;1\n", 1234, True),
        ("x;y\n1,234;0\n2;1\n", 1.234, True),
        ("x;y\n1.234;0\n2;1\n", 1.234, True),
        ('x,y\n"1,234",0\n2,1\n', 1234, True),
    ],
)
def test_thousands_or_decimals(tmp_path, text, value, warned):
    data = loaded(tmp_path / "a.csv", text, scale="none", clients=1, target="y")
    assert data.shards[0].X[0, 0] == value
    assert any("line 2, column 'x'" in line for line in data.warnings) == warned


@pytest.mark.parametrize("row", [1, 5, 60])
def test_stray_word_counts_as_empty(tmp_path, row):
    data = loaded(tmp_path / "a.csv", changed(TABLE, "age", lambda _: "old", [row]), **OPTIONS)
    twin = loaded(tmp_path / "b.csv", changed(TABLE, "age", lambda _: "", [row]), **OPTIONS)
    assert_same(data, twin)
    assert f"a.csv, line {row + 1}, column 'age': 'old' is not a number" in data.warnings[0]


def test_frequent_word_among_numbers_is_a_feature(tmp_path):
    table = changed(TABLE, "age", lambda cell: "old" if int(cell) >= 70 else cell)
    data = loaded(tmp_path / "a.csv", table, **OPTIONS)
    assert data.preparation.features[:2] == ["age", "age=old"]
    assert pooled(data.shards)[0][:, 1].sum() == sum(row[1] == "old" for row in table)
    assert "'age' mixes" in data.warnings[0]


def test_likely_misspelling_is_pointed_out(tmp_path):
    data = loaded(
        tmp_path / "a.csv", changed(TABLE, "région", lambda _: "west edn", [1]), **OPTIONS
    )
    assert "'west edn' once" in data.warnings[0]


@pytest.mark.parametrize("column", ["outcome", "site"])
def test_rows_without_label_or_site_are_dropped(tmp_path, column):
    data = loaded(tmp_path / "a.csv", changed(TABLE, column, lambda _: "", [1, 2]), **OPTIONS)
    assert_same(data, loaded(tmp_path / "b.csv", [TABLE[0], *TABLE[3:]], **OPTIONS))
    assert "dropped 2 rows" in data.warnings[0]
    assert "line 2, 3" in data.warnings[0]


def test_labels_and_sites_keep_their_writing(tmp_path):
    rows = [[str(i), ["1.1", "1.10", "007"][i % 3], ["01", "10"][i % 2]] for i in range(12)]
    data = loaded(tmp_path / "a.csv", [["x", "s", "y"], *rows], site_column="s")
    assert [shard.name for shard in data.shards] == ["007", "1.1", "1.10"]
    assert data.preparation.classes == ["01", 10]
    assert loaded(tmp_path / "b.csv", "x,y\n1,+\n2,-\n").preparation.classes == ["+", "-"]


def test_line_numbers_count_lines_inside_cells(tmp_path):
    with pytest.raises(InputError, match="line 4, column 'x'"):
        loaded(tmp_path / "a.csv", 'x,note,y\n1,"two\nlines",0\ninf,one,1\n')


ZERO_ONE = changed(TABLE, "outcome", lambda cell: str(int(cell == "yes")))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "a.csv is empty"),
        (b"\xef\xbb\xbf\r\n", {}, "a.csv is empty"),
        (b"\xef\xbb\xbf", {}, "a.csv is empty"),
        (",,\n,,\n", {}, "a.csv is empty"),
        (TABLE[:1], {}, "no rows of data"),
        (np.random.default_rng(0).bytes(2000), {}, "not in a known format"),
        (TEXT.encode("utf-16")[:-1], {}, "truncated"),
        *((TWINS[k][:-20], {}, "truncated or damaged") for k in ("gzip", "bzip2", "xz", "zip")),
        (TEXT[:-12], {}, r"line 61 has \d cells, but line 1 has 7"),
        (TEXT.replace("west end", "west, end", 1), {}, "has 8 cells"),
        (TEXT.replace(",yes", ',"yes', 1), {}, "quotation mark is not closed"),
        (changed(TABLE, "dose", lambda _: "-Inf", [3]), {}, "line 4, column 'dose'.*infinite"),
        (changed(TABLE, "dose", lambda _: "1e200", [3]), {}, "line 4, column 'dose'.*beyond"),
        (changed(TABLE, "outcome", lambda _: "no"), {}, "one class only, 'no'"),
        (changed(TABLE, "outcome", lambda _: ""), {}, "no row has a value"),
        (changed(ZERO_ONE, "outcome", lambda _: "maybe", [3]), {}, "line 4: the target 'outcome'"),
        (TEXT.replace("dose", "age"), {}, "two columns called 'age'"),
        ("<html><p>a, b</p>", {}, "holds HTML"),
        (TEXT, {"problem": "ridge"}, "Unknown --problem"),
        (TEXT, {"target": "yes", "site_column": None}, "no column 'yes'"),
        (TABLE[1:], {"target": "yes", "site_column": None}, "no column 'yes'"),
        (TEXT, {"target": "outcom"}, "Did you mean 'outcome'"),
        (TEXT, {"site_column": "hospital"}, "no column 'hospital' for --site-column"),
        (TEXT, {"drop": ("id,nme",)}, "no column 'nme' for --drop"),
        (TEXT, {"drop": ("outcome",)}, "cannot also be dropped"),
        (TEXT, {"problem": "least-squares"}, "least-squares needs numbers"),
        (TEXT, {"problem": "logistic", "target": "région"}, "3 classes.*needs two"),
        (TEXT, {"problem": "softmax", "target": "dose"}, "too many different values"),
        (TEXT, {"clients": 5}, "its own 3 clients"),
        (TEXT, {"partition": "label"}, "Leave out --partition"),
        ("outcome\n1\n2\n", {"site_column": None, "drop": ()}, "a target and a feature"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_refusal(tmp_path, content, options, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path / "a.csv", content, **OPTIONS | options)


def test_the_target_is_never_guessed_silently(tmp_path):
    assert "took the last column, 'b'" in loaded(tmp_path / "a.csv", "a,b\n1,0\n2,1\n").warnings[0]
    assert loaded(tmp_path / "a.csv", "label,b\n1,0\n2,1\n").preparation.target == "label"
    with pytest.raises(InputError, match="Give --target"):
        loaded(tmp_path / "a.csv", "x,y,kind\n1,0,a\n2,1,b\n")
    with pytest.raises(InputError, match="line 1 could be a header or data"):
        loaded(tmp_path / "a.csv", "7,oops,0\n1,2,0\n2,1,1\n3,3,1\n")
