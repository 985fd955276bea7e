"""`fedroot run` on a user's table, then `fedroot predict`."""

import csv
import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from fedroot._cli import main
from tests.data.tables import changed, clinic, text_of, write

TABLE, NEW = clinic(120), clinic(30, seed=1)
ROLES = ["--target", "outcome", "--site-column", "site", "--drop", "id"]


def call(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code


def train(folder, source, *options):
    exact = ["--engine", "local", "--fraction", "1", "--tol", "1e-10"]
    assert call("run", source, "--out", folder, *exact, *options) == 0
    return folder


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clinic")
    source = write(folder / "train.csv", TABLE)
    train(folder / "run", source, *ROLES, "--test", write(folder / "new.csv", NEW))
    source.unlink()
    return folder / "run"


@pytest.fixture
def predict(run, tmp_path, capsys):
    def predict(content, folder=run, status=0):
        capsys.readouterr()
        assert call("predict", folder, write(tmp_path / "new.csv", content)) == status
        out, err = capsys.readouterr()
        return pd.read_csv(io.StringIO(out)) if out else None, err

    return predict


def frame(table):
    return pd.read_csv(io.StringIO(text_of(table)))


def test_equals_a_pooled_pipeline(run, predict):
    words = OneHotEncoder(
        categories=[[False, True], ["Nord", "Süd", "west end"]], handle_unknown="ignore"
    )
    columns = make_column_transformer(
        (make_pipeline(SimpleImputer(), StandardScaler()), ["age", "dose"]),
        (words, ["smoker", "région"]),
    )
    pooled = make_pipeline(columns, LogisticRegression(solver="newton-cg", tol=1e-12))
    pooled.fit(frame(TABLE), frame(TABLE)["outcome"])
    new, (table, messages) = frame(NEW), predict(NEW)
    assert list(table) == ["row", "id", "site", "prediction", "probability_no", "probability_yes"]
    assert table["id"].equals(new["id"])
    np.testing.assert_allclose(table.iloc[:, -2:], pooled.predict_proba(new), atol=1e-7)
    assert (table["prediction"] == pooled.predict(new)).all()

    assert "filled 7 empty cells" in messages
    right = table["prediction"] == new["outcome"]
    held_out = json.loads((run / "run.json").read_bytes())["held_out"]
    assert held_out["overall"]["accuracy"] == pytest.approx(right.mean())
    assert f"accuracy {right.mean():.4g} on 30 rows" in messages
    for site, own in right.groupby(new["site"]):
        assert held_out["clients"][site] == {"rows": 10, "accuracy": own.mean()}
        assert f"{site}: accuracy {own.mean():.4g} on 10 rows" in messages


def test_weights_by_name_give_the_predictions(run, predict):
    weights = pd.read_csv(run / "weights.csv", index_col="feature")
    np.testing.assert_allclose(weights["weight"], np.load(run / "solution.npy"))
    w = weights["original_weight"]
    score = w["(bias)"] + 50 * w["age"] + 2.5 * w["dose"] + w["smoker=TRUE"] + w["région=Süd"]
    table, messages = predict("age,dose,smoker,région\n50,2.5,TRUE,Süd\n")
    assert table["probability_yes"][0] == pytest.approx(1 / (1 + np.exp(-score)))
    assert messages == ""


@pytest.mark.parametrize(
    "content",
    [
        [row[::-1] for row in NEW],
        [row[1:5] for row in NEW],
        [[*row, "extra"] for row in NEW],
        [NEW[0], ["", "-", "mg", "", "", "", ""], *NEW[1:]],
        NEW[1:],
        [row[:-1] for row in NEW[1:]],
        changed(NEW, "outcome", lambda _: ""),
        changed(NEW, "site", lambda _: "", [1, 2]),
        changed(NEW, "id", lambda _: "inf"),
        text_of(changed(NEW, "dose", lambda c: c.replace(".", ",")), ";").upper().encode("cp1252"),
    ],
    ids=range(10),
)
def test_twin(predict, content):
    pd.testing.assert_frame_equal(predict(content)[0].iloc[:, -3:], predict(NEW)[0].iloc[:, -3:])


@pytest.mark.parametrize("column", ["région", "age"])
def test_an_unseen_word_counts_as_empty(predict, column):
    table, messages = predict(changed(NEW, column, lambda _: "Atlantis", [2]))
    assert table.equals(predict(changed(NEW, column, lambda _: "", [2]))[0])
    assert f"line 3, column '{column}': 'Atlantis'" in messages


def test_each_row_alone_is_read_as_among_all(tmp_path, predict):
    rows = [
        [["good", "average"][i % 2], "+-"[i % 3 > 0], ["1+", "1-"][i % 5 > 1], i, "+-"[i % 4 > 0]]
        for i in range(24)
    ]
    header = ["sleep", "swab", "grade", "n", "y"]
    folder = train(tmp_path / "run", write(tmp_path / "a.csv", [header, *rows]), "--clients", "2")
    whole = predict([header, *rows], folder)[0]
    for i in (0, 7):
        table, messages = predict([header, rows[i]], folder)
        assert table.iloc[0, -1] == pytest.approx(whole.iloc[i, -1])
        assert messages.startswith("Score")
    like_totals = ["average", "", "", 7, ""]
    assert len(predict([header, rows[0], like_totals], folder)[0]) == 2


def test_a_header_of_numbers_is_not_a_row(tmp_path, predict):
    table = [[400, 450, "label"], *([i % 5, i % 3, i % 2] for i in range(20))]
    folder = train(tmp_path / "run", write(tmp_path / "a.csv", table), "--clients", "2")
    swapped = predict([row[1::-1] for row in table], folder)[0]
    pd.testing.assert_frame_equal(swapped, predict(table, folder)[0])


def test_every_unused_column_is_carried(predict):
    table, _ = predict(",age,dose,smoker,région,note,note\nP7,50,2.5,TRUE,Süd,a,b\n")
    assert table.iloc[0, :4].tolist() == [1, "P7", "a", "b"]


def test_an_empty_row_is_reported(predict):
    table, messages = predict([*NEW[:3], [""] * 7, *NEW[3:], [""] * 7])
    assert table["id"].tolist() == list(range(1, 31))
    assert "skipped 1 empty row inside the table (line 4)" in messages


def test_a_value_in_another_unit_is_pointed_out(predict):
    assert "far outside" not in predict(NEW)[1]
    messages = predict(changed(NEW, "dose", lambda _: "2500", [2]))[1]
    assert "line 3, column 'dose': 2500 is far outside" in messages


def test_other_labels_are_not_scored(predict):
    table, messages = predict(changed(NEW, "outcome", lambda cell: cell[::-1]))
    assert len(table) == 30
    assert "Nothing was scored" in messages
    assert "accuracy" not in messages


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ([row[2:] for row in NEW], "no column 'age'"),
        ([row[2:] for row in NEW[1:]], "matched by position"),
        (changed(NEW, "smoker", lambda _: "1"), "'smoker' holds numbers"),
        (changed(NEW, "age", "{} years".format), "'age' holds words"),
        (changed(NEW, "dose", lambda _: "inf", [1]), "line 2, column 'dose'"),
        ("1 1:1\n", "a table is needed"),
    ],
    ids=range(6),
)
def test_refusal(predict, content, message):
    table, messages = predict(content, status=2)
    assert table is None
    assert message in messages


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("solution.npy", lambda path: path.unlink(), "no solution.npy"),
        ("solution.npy", lambda path: path.write_bytes(b""), "solution.npy is damaged"),
        ("solution.npy", lambda path: np.save(path, np.zeros(3)), "does not fit"),
        ("solution.npy", lambda path: np.save(path, np.array([{}])), "solution.npy is damaged"),
        ("preparation.json", lambda path: path.write_text("[]"), "preparation.json is damaged"),
        ("preparation.json", lambda path: path.write_text('{"format": 9}'), "Upgrade"),
        ("run.json", lambda path: path.unlink(), "holds no run"),
    ],
)
def test_a_damaged_run(run, tmp_path, predict, name, damage, message):
    damage(shutil.copytree(run, tmp_path / "copy") / name)
    assert message in predict(NEW, tmp_path / "copy", status=2)[1]


def test_out_replaces_nothing_unasked(run, tmp_path):
    new, out = write(tmp_path / "new.csv", NEW), write(tmp_path / "out.csv", "precious")
    assert call("predict", run, new, "--out", out) == 2
    assert call("predict", run, new, "--out", new, "--overwrite") == 2
    assert (out.read_text(), new.read_bytes()) == ("precious", text_of(NEW).encode())
    assert call("predict", run, new, "--out", out, "--overwrite") == 0
    assert len(pd.read_csv(out)) == 30


def test_users_text_stays_text(tmp_path):
    table = [["@id", "=x", "y"], *([f"+{i}!", i % 5, ["=A1", "-b", "é"][i % 3]] for i in range(30))]
    source = write(tmp_path / "a.csv", table)
    folder = train(tmp_path / "run", source, "--drop", "@id", "--clients", "2")
    assert call("predict", folder, source, "--out", tmp_path / "p.csv") == 0
    for path, expected in ((folder / "weights.csv", "'=x"), (tmp_path / "p.csv", "'+0!")):
        lines = path.read_text("utf-8-sig").splitlines()
        cells = {cell for row in csv.reader(lines) for cell in row}
        assert expected in cells
        assert not [cell for cell in cells if cell.startswith(("=", "+", "@", "-b"))]


def test_regression_on_sparse_rows(tmp_path, predict):
    text = "".join(f"{0.5 + 2 * a - b} 1:{a} 3:{b}\n" for a in range(4) for b in range(4))
    folder = train(tmp_path / "run", write(tmp_path / "a", text), "--l2", "0", "--clients", "2")
    table, messages = predict("21.5 1:10\n", folder)
    assert list(table) == ["row", "prediction"]
    assert table["prediction"][0] == pytest.approx(20.5)
    assert "rmse 1 on 1 row" in messages
    assert predict("3:2 1:1\n", folder)[0]["prediction"][0] == pytest.approx(0.5)


def test_heart(real_data, tmp_path, predict):
    source = real_data / "heart_disease_uci.csv"
    options = ["--target", "num", "--site-column", "dataset", "--drop", "id"]
    table, messages = predict(source.read_bytes(), train(tmp_path / "run", source, *options))
    right = table["prediction"] == pd.read_csv(source)["num"]
    assert right.mean() > 0.55  # always 0 would give 0.45
    assert f"accuracy {right.mean():.4g} on 920 rows" in messages
