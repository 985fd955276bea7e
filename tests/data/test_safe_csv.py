import csv
import io

import pytest

from fedroot.data._safe_csv import safe_cell, write_rows


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\tx", "＝1"])
def test_a_formula_becomes_text(text):
    assert safe_cell(text) == "'" + text


@pytest.mark.parametrize("value", ["-1", "+2.5e-3", "sex=Male", "a-b", "", -1.5, 3])
def test_numbers_and_plain_text_stay(value):
    assert safe_cell(value) == value


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_separator_reveals_a_formula(delimiter):
    file = io.StringIO()
    write_rows(file, [["plain", "a;=1", "b\t=2", "c\n=3", "d\r=4", 'e",=5']])
    rows = csv.reader(io.StringIO(file.getvalue(), newline=""), delimiter=delimiter)
    assert [cell for row in rows for cell in row if cell.startswith("=")] == []
