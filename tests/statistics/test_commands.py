"""A formula on the command line: the table, the files, the report, predictions and comparisons."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.linear_model import GammaRegressor, PoissonRegressor
from sklearn.metrics import roc_auc_score

from fedroot.experiments._report import plots
from tests.command import fedroot, record
from tests.statistics.helpers import patients

ROWS = patients()


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command on a file of these rows. Only the forest plot is drawn."""
    monkeypatch.setattr(plots, "_plot", lambda name, *_: plots.Plot(name, name, b"", b""))

    def command(*options, rows=ROWS, verb="run"):
        rows.to_csv(tmp_path / "rows.csv", index=False)
        common = ["--site-column", "site", "--engine", "local", "--out", tmp_path / "out"]
        return fedroot(verb, tmp_path / "rows.csv", *common, *options)

    return command


def test_the_table_the_report_and_predictions(run, tmp_path, capsys):
    rows = ROWS.assign(sex=ROWS.sex.map({"F": "-", "M": "<b>$x^$"}).replace("-", "!f"))
    rows = rows.rename(columns={"age": "=age"})
    rows[200:].to_csv(test := tmp_path / "test.csv", index=False)
    assert run("--formula", "ill ~ `=age` + sex", "--test", test, rows=rows[:200]) == 0
    theirs, out = smf.logit("ill ~ age + sex", ROWS[:200]).fit(disp=False), tmp_path / "out"
    table = pd.read_csv(out / "coefficients.csv", index_col="term")
    assert list(table) == ["estimate", "std_error", "statistic", "p_value", "ci_low", "ci_high"]
    assert list(table.index) == ["Intercept", "'=age", "sex[T.<b>$x^$]"]
    np.testing.assert_allclose(table.p_value, theirs.pvalues.iloc[[0, 2, 1]], rtol=1e-7)
    printed, chances = capsys.readouterr().out, theirs.predict(ROWS[200:])
    assert printed.startswith("logistic: ill ~")
    assert f"{np.exp(theirs.params['age']):.3f}" in printed
    assert f"AUC {roc_auc_score(ROWS.ill[200:], chances):.4f}" in printed
    page = (out / "report.html").read_text()
    assert page.index('id="model"') < page.index('alt="Forest') < page.index("Convergence")
    assert "<b>$x" not in page
    assert (out / "plots" / "forest.pdf").stat().st_size > 1000
    assert fedroot("predict", out, test) == 0
    predicted = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(predicted["probability_1"], chances, rtol=1e-8)


def test_a_resumed_run_renews_its_table(run, tmp_path):
    out, formula = tmp_path / "out", "Surv(time, dead) ~ age + stage"
    assert run("--formula", formula, "--rounds", 1, "--test-fraction", 0.2) == 0
    assert "not yet the pooled" in record(out)["fit"]["warnings"][0]
    assert fedroot("resume", out, "--rounds", 8) == 0
    assert record(out)["fit"]["warnings"] == []
    assert record(out)["held_out"]["overall"]["deviance"] > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula", ["visits ~ age + stage", "Surv(time, dead) ~ age + strata(site)"]
)
def test_a_comparison_shows_the_table_of_its_best_run(run, tmp_path, capsys, formula):
    options = ["--strategies", "fedavg,acfeddr,newton", "--rounds", 10, "--formula", formula]
    problem = ["--problem", "poisson"] * formula.startswith("visits")
    assert run(*options, *problem, verb="compare") == 0
    assert "These are FedNewton's" in capsys.readouterr().out
    ours, best = (
        pd.read_csv(tmp_path / "out" / s / "coefficients.csv") for s in ("acfeddr", "newton")
    )
    assert (abs(ours.estimate - best.estimate) < 0.3 * best.std_error).all()


@pytest.mark.parametrize(
    ("problem", "target", "peer"),
    [("poisson", "visits", PoissonRegressor), ("gamma", "cost", GammaRegressor)],
)
def test_counts_and_costs_without_a_formula(run, tmp_path, capsys, problem, target, peer):
    rows, X = ROWS[["site", "age", "dose", target]], ROWS[["age", "dose"]]
    assert run("--problem", problem, "--target", target, "--fraction", 1, rows=rows) == 0
    X = (X - X.mean()) / X.std(ddof=0)
    theirs = peer(alpha=1 / len(X), solver="newton-cholesky", tol=1e-12).fit(X, rows[target])
    capsys.readouterr()
    assert fedroot("predict", tmp_path / "out", tmp_path / "rows.csv") == 0
    predicted = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(predicted.prediction, theirs.predict(X), rtol=1e-7)
    assert "per original unit" in (tmp_path / "out" / "report.html").read_text()


def test_separation_is_named_without_a_formula_too(run, tmp_path, capsys):
    rows = ROWS[["site", "dose", "age", "sex"]].assign(y=(ROWS.age > 62) * 1)
    assert run("--target", "y", "--l2", 0, "--tol", 1e-8, "--fraction", 1, rows=rows) == 0
    assert "predicted perfectly by 'age', so no finite answer exists" in capsys.readouterr().err
    assert record(tmp_path / "out")["status"] == "finished"


def test_l1_leaves_terms_at_exactly_zero(run, tmp_path):
    assert run("--formula", "level ~ age + dose + w", "--l1", 0.15) == 0
    X = ROWS[["age", "dose", "w"]]
    theirs = sm.OLS(ROWS.level - ROWS.level.mean(), (X - X.mean()) / X.std(ddof=0))
    expected = theirs.fit_regularized(alpha=0.15, cnvrg_tol=1e-14).params / X.std(ddof=0)
    table = pd.read_csv(tmp_path / "out" / "coefficients.csv")
    assert (expected == 0).any()
    np.testing.assert_allclose(table.estimate[1:], expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--where", "age > 1"], "--where needs a --formula"),
        (["--weights", "w"], "--weights needs a --formula"),
        (["--std-errors", "robust"], "--std-errors needs a --formula"),
        (["--problem", "cox"], "cox needs a --formula"),
        (["--formula", "ill ~ age", "--target", "ill"], "Leave out --target"),
        (["--formula", "ill ~ age", "--drop", "w"], "Leave out --drop"),
        (["--formula", "ill ~ . ", "--drop", "ww"], "no column 'ww'"),
        (["--formula", "ill ~ age", "--missing", "w=9"], "which the formula does not read"),
        (["--formula", "ill ~ age", "--clients", 3], "Leave out --clients"),
    ],
)
def test_an_option_that_would_be_ignored_is_refused(run, tmp_path, capsys, options, cause):
    assert run(*options) != 0
    assert cause in " ".join(capsys.readouterr().err.split())
    assert not (tmp_path / "out").exists()
