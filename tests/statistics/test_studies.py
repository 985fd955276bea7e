"""Seven real studies give the pooled rows' table, in few rounds."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from tests.statistics.helpers import assert_same, fit

FAMILIES = {
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


@pytest.mark.parametrize(
    ("study", "site", "problem", "target", "terms"),
    [
        ("melanoma", "nation", "poisson", "deaths", "uvb + offset(log(expected))"),
        ("medpar", "provnum", "poisson", "los", "hmo + white + C(type)"),
        ("indo_rct", "site", "logistic", "outcome", "rx + risk + age"),
        ("contraception", "district", "logistic", "use", "age + I(age**2) + urban + livch"),
        ("auto_claims", "STATE", "gamma", "PAID", "AGE + GENDER + CLASS"),
    ],
)
def test_a_glm_is_statsmodels(real_data, study, site, problem, target, terms):
    path = real_data / "sites" / f"{study}.csv"
    ours = fit(f"{target} ~ {terms}", path, site_column=site, problem=problem, rounds=15)
    rows = pd.read_csv(path)
    if problem == "logistic":
        rows[target] = (rows[target] == rows[target].max()).astype(int)
    offset = np.log(rows["expected"]) if "offset" in terms else None
    formula = f"{target} ~ {terms.partition(' + offset')[0]}"
    theirs = smf.glm(formula, rows, family=FAMILIES[problem], offset=offset).fit(
        atol=1e-13, tol_criterion="params"
    )
    assert_same(ours, theirs.params, theirs.bse)
    expected = [theirs.nobs, theirs.llf, theirs.deviance, theirs.aic, theirs.scale]
    names = ["rows", "log_likelihood", "deviance", "aic", "dispersion"]
    assert [ours.statistics[name] for name in names] == pytest.approx(expected, rel=1e-9)
    assert "Site" not in ours.doubts
    assert ("counts vary" in ours.doubts) == (problem == "poisson")


@pytest.mark.parametrize("own_baselines", [True, False])
def test_cox_is_statsmodels(real_data, own_baselines):
    path = real_data / "sites" / "lung.csv"
    formula = "Surv(time, status) ~ age + sex + ph.ecog" + " + strata(inst)" * own_baselines
    ours = fit(formula, path, site_column="inst", rounds=15)
    rows = pd.read_csv(path).dropna(subset=["inst", "ph.ecog"])
    options = {"strata": rows["inst"], "ties": "efron"} if own_baselines else {}
    X = rows[["age", "sex", "ph.ecog"]]
    theirs = sm.PHReg(rows["time"], X, rows["status"] - 1, **options).fit()
    assert_same(ours, theirs.params, theirs.bse)
    assert ours.statistics["rows"] == 226
    assert ours.statistics["log_likelihood"] == pytest.approx(theirs.llf, rel=1e-11)


def test_longley_keeps_nine_digits(real_data):
    """Against the normal equations in exact fractions."""
    path = real_data / "sites" / "longley.csv"
    ours = fit("Employed ~ . - rownames", path, site_column=None, clients=4, rounds=15)
    cells = pd.read_csv(path, dtype=str).assign(rownames="1").map(Fraction).to_numpy()
    X, y = cells[:, :-1], cells[:, -1]
    system = np.column_stack([X.T @ X, np.eye(7, dtype=int).astype(object)])
    for k in range(7):
        pivot = system[k] / system[k, k]
        system -= np.outer(system[:, k], pivot)
        system[k] = pivot
    inverse = system[:, 7:]
    estimates = inverse @ X.T @ y
    variances = inverse.diagonal() * sum((y - X @ estimates) ** 2) / 9
    table = ours.coefficients
    np.testing.assert_allclose(table["estimate"], estimates.astype(float), rtol=1e-10)
    np.testing.assert_allclose(table["std_error"], variances.astype(float) ** 0.5, rtol=1e-10)
