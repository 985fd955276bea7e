"""Each model's estimates, errors and predictions, and what is said when there are none."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from sklearn.linear_model import Ridge
from sklearn.metrics import roc_auc_score

from fedroot._models import auc_counts, auc_of, exact_auc
from tests.statistics.helpers import assert_same, fit, patients

ROWS = patients()
SITES = pd.factorize(ROWS["site"])[0]
MODELS = {
    "least-squares": ("level", sm.families.Gaussian()),
    "logistic": ("ill", sm.families.Binomial()),
    "poisson": ("visits", sm.families.Poisson()),
    "gamma": ("cost", sm.families.Gamma(sm.families.links.Log())),
}
COVARIANCES = {
    "model": {},
    "robust": {"cov_type": "HC0"},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": SITES}},
}
COX_COLUMNS = ["time", "dead", "w", "age", "dose"]
EXACT = {"atol": 1e-13, "tol_criterion": "params"}


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("errors", COVARIANCES)
@pytest.mark.parametrize("problem", MODELS)
def test_a_weighted_glm_with_an_offset(problem, errors):
    target, family = MODELS[problem]
    formula = f"{target} ~ age + stage + sex"
    ours = fit(
        f"{formula} + offset(log(dose))", ROWS, problem=problem, weights="w", std_errors=errors
    )
    model = smf.glm(formula, ROWS, family=family, offset=np.log(ROWS.dose), var_weights=ROWS.w)
    theirs = model.fit(**EXACT, **COVARIANCES[errors])
    assert_same(ours, theirs.params, theirs.bse)
    assert ours.statistics["deviance"] == pytest.approx(theirs.deviance, rel=1e-10)
    if problem != "logistic":  # There statsmodels takes a weight for a number of trials.
        assert ours.statistics["log_likelihood"] == pytest.approx(theirs.llf, rel=1e-10)
    predicted = ours.predict(ROWS.drop(columns=[target, "w", "site"])).iloc[:, -1]
    np.testing.assert_allclose(predicted, theirs.fittedvalues, rtol=1e-8)
    assert ("only 4 sites" in ours.doubts) == (errors == "cluster")


def test_the_whole_table_of_a_linear_model():
    ours, theirs = fit("level ~ age * sex", ROWS), smf.ols("level ~ age * sex", ROWS).fit()
    columns = [theirs.params, theirs.bse, theirs.tvalues, theirs.pvalues, theirs.conf_int()]
    terms = ours.coefficients.index
    np.testing.assert_allclose(ours.coefficients, pd.concat(columns, axis=1).loc[terms], rtol=1e-8)
    np.testing.assert_allclose(ours.covariance, theirs.cov_params().loc[terms, terms], rtol=1e-8)
    assert ours.statistics["aic"] == pytest.approx(theirs.aic, rel=1e-11)


def test_p_values_are_normal_for_odds_and_t_for_clusters():
    for errors, law in ("model", stats.norm), ("cluster", stats.t(3)):
        row = fit("ill ~ age", ROWS, std_errors=errors).coefficients.loc["age"]
        assert row.p_value == pytest.approx(2 * law.sf(abs(row.estimate / row.std_error)))
        assert row.ci_high == pytest.approx(row.estimate + law.ppf(0.975) * row.std_error)


@pytest.mark.parametrize("errors", ["model", "robust"])
def test_a_multinomial_model(errors):
    ours = fit("C(grade) ~ age + dose", ROWS, std_errors=errors)
    theirs = smf.mnlogit("grade ~ age + dose", ROWS).fit(disp=False, **COVARIANCES[errors])
    names = [f"{grade}: {term}" for grade in (1, 2) for term in theirs.params.index]
    assert_same(ours, *(np.ravel(v, order="F") for v in (theirs.params, theirs.bse)), names)
    np.testing.assert_allclose(ours.predict(ROWS).iloc[:, 1:], theirs.predict(), rtol=1e-8)


def cox_by_definition(beta, table, strata, efron):
    """The weighted log partial likelihood of an array of COX_COLUMNS, one event at a time."""
    total = 0.0
    for stratum in set(strata):
        time, dead, w, *X = table[strata == stratum].T
        z = beta @ X
        for moment in np.unique(time[dead == 1]):
            tied = (time == moment) & (dead == 1)
            lost = efron * np.arange(tied.sum()) / tied.sum()
            risks = (w * np.exp(z))[time >= moment].sum() - lost * (w * np.exp(z))[tied].sum()
            total += w[tied] @ z[tied] - w[tied].mean() * np.log(risks).sum()
    return total


@pytest.mark.parametrize("strata", [["site"], ["site", "sex"], ["sex"], []])
def test_cox_with_ties_strata_and_a_site_without_events(strata):
    formula = "Surv(time, dead) ~ age + dose" + f" + strata({', '.join(strata)})" * bool(strata)
    ours, efron = fit(formula, ROWS, rounds=15), "site" in strata
    groups = ROWS.groupby(strata).ngroup() if strata else 0 * SITES
    X, ties = ROWS[["age", "dose"]], "efron" if efron else "breslow"
    theirs = sm.PHReg(ROWS.time, X, ROWS.dead, strata=groups, ties=ties).fit()
    assert_same(ours, theirs.params, theirs.bse)
    hazards = np.exp((X - X.mean()) @ theirs.params)
    np.testing.assert_allclose(ours.predict(X)["prediction"], hazards, rtol=1e-7)


@pytest.mark.parametrize("efron", [True, False])
@pytest.mark.parametrize("errors", ["robust", "cluster"])
def test_weighted_cox_errors_are_the_infinitesimal_jackknife(efron, errors):
    """A unit's score is the derivative of the total score by a factor on its weights."""
    rows = ROWS[:40].assign(
        age=ROWS.age - 60, unit=np.arange(40) if errors == "robust" else SITES[:40]
    )
    # Among ties, the score residuals of R's Efron method are not this derivative.
    rows["time"] += np.arange(40) / 100 * efron
    formula = "Surv(time, dead) ~ age + dose" + " + strata(site)" * efron
    ours = fit(formula, rows, weights="w", std_errors=errors)
    beta, strata = ours.coefficients["estimate"].to_numpy(), SITES[:40] * efron
    steps, table = np.diag([1e-4, 1e-3]), rows[COX_COLUMNS].to_numpy()

    def score(beta, factor=1.0):
        own = table.copy()
        own[:, 2] *= factor
        ends = [
            [cox_by_definition(beta + s * h, own, strata, efron) for h in steps] for s in (1, -1)
        ]
        return np.subtract(*ends) / (2 * steps.diagonal())

    inverse = np.linalg.inv([(score(beta - h) - score(beta + h)) / (2 * h.sum()) for h in steps])
    assert abs(inverse @ score(beta)).max() < 1e-5
    units = [(rows.unit == unit).to_numpy() * 1e-3 for unit in rows.unit.unique()]
    scores = np.array([(score(beta, 1 + u) - score(beta, 1 - u)) / 2e-3 for u in units])
    np.testing.assert_allclose(ours.covariance, inverse @ scores.T @ scores @ inverse, rtol=1e-3)


def test_weighted_efron_with_ties_has_the_likelihood_of_its_definition():
    ours = fit("Surv(time, dead) ~ age + dose + strata(site)", ROWS, weights="w")
    beta, errors = ours.coefficients[["estimate", "std_error"]].to_numpy().T
    table = ROWS[COX_COLUMNS].to_numpy()
    best = cox_by_definition(beta, table, SITES, True)
    assert ours.statistics["log_likelihood"] == pytest.approx(best, rel=1e-12)
    for step in np.vstack([np.diag(errors), -np.diag(errors)]) / 1000:
        assert cox_by_definition(beta + step, table, SITES, True) < best


def test_aliased_terms_are_named_and_left_empty():
    ours = fit("level ~ age + I(2 * age + 1) + I(0 * dose + 0.1) + dose", ROWS)
    empty = ours.coefficients.index[ours.coefficients.isna().all(axis=1)]
    assert list(empty) == ["I(2 * age + 1)", "I(0 * dose + 0.1)"]
    assert all(name in ours.doubts for name in empty)
    theirs = smf.ols("level ~ age + dose", ROWS).fit()
    np.testing.assert_allclose(ours.coefficients["std_error"].dropna(), theirs.bse, rtol=1e-9)


@pytest.mark.parametrize("column", ["site", "sex"])
def test_a_term_that_is_constant_in_each_stratum_is_aliased(column):
    ours = fit(f"Surv(time, dead) ~ {column} + age + strata({column})", ROWS)
    assert list(ours.coefficients.dropna().index) == ["age"]


def test_complete_separation_is_named_and_is_no_convergence():
    ours = fit("I(age > 62) ~ dose + age + sex", ROWS, tol=1e-8)
    assert "Separation: some outcomes are predicted perfectly by 'age', so" in ours.doubts
    assert ours.result.status == "finished"
    assert ours.coefficients["p_value"].isna().all()


@pytest.mark.parametrize(
    ("target", "problem"), [("dead", "logistic"), ("dead", "poisson"), ("Surv(time, dead)", "cox")]
)
def test_a_site_without_events_separates_only_its_own_term(target, problem):
    formula = f"{target} ~ age + C(site, 'east')"
    ours = fit(formula, ROWS, problem=problem, where="site != 'solo'")
    assert "perfectly by \"C(site, 'east')[T.calm]\", so" in ours.doubts
    rest = fit(formula, ROWS, problem=problem, where="site %in% c('east', 'west')")
    assert "Separation" not in rest.doubts
    pd.testing.assert_frame_equal(ours.coefficients.dropna(), rest.coefficients, rtol=1e-5)


def test_a_strong_effect_is_no_separation():
    rows = ROWS.assign(old=(ROWS.age + np.random.default_rng(0).normal(0, 0.7, len(ROWS)) > 62) * 1)
    ours, theirs = (
        fit("old ~ age + dose", rows),
        smf.logit("old ~ age + dose", rows).fit(disp=False),
    )
    assert ours.doubts == ""
    assert_same(ours, theirs.params, theirs.bse)


def test_a_penalised_fit_has_weights_and_no_p_values():
    ours = fit("level ~ age + dose + I(2 * dose)", ROWS, l2=0.3)
    X = ROWS[["age", "dose"]].assign(twice=2 * ROWS.dose)
    theirs = Ridge(0.3 * len(X)).fit((X - X.mean()) / X.std(ddof=0), ROWS.level)
    np.testing.assert_allclose(ours.coefficients.estimate[1:], theirs.coef_ / X.std(ddof=0))
    assert ours.coefficients.drop(columns="estimate").isna().all(axis=None)
    assert ours.covariance is None


def test_a_run_that_stops_early_says_how_far_off_it_may_be():
    assert (
        "not yet the pooled estimates" in fit("ill ~ age", ROWS, strategy="fedog", rounds=1).doubts
    )


def test_masks_change_nothing():
    formula = "Surv(time, dead) ~ scale(age) + stage"
    plain, masked = (fit(formula, ROWS, std_errors="cluster", secure=on) for on in (False, True))
    pd.testing.assert_frame_equal(plain.coefficients, masked.coefficients, rtol=1e-9)


def test_the_auc_is_scikit_learns():
    rng = np.random.default_rng(0)
    chance = (1 / (1 + np.exp(-rng.normal(-3, 1.5, 5000)))).round(4)
    y, both = (rng.random(5000) < chance) * 1, np.column_stack([1 - chance, chance])
    assert exact_auc(both, y) == pytest.approx(roc_auc_score(y, chance), abs=1e-12)
    counts = auc_counts(both[:900], y[:900]) + auc_counts(both[900:], y[900:])
    assert auc_of(counts) == pytest.approx(roc_auc_score(y, chance), abs=1e-4)
    assert exact_auc(both, 0 * y) is None
