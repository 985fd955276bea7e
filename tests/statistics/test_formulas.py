"""What a formula may say, what it makes of a table, and what is refused."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

from fedroot import InputError
from fedroot.data import DataSpec, formula_of
from tests.statistics.helpers import assert_same, fit, patients

ROWS = patients()


@pytest.mark.parametrize(
    "terms",
    [
        "C(stage, Treatment('II')) * age",
        "0 + stage + sex + age",
        "sex / age",
        "(age + dose + sex) ** 2",
        "stage * sex",
        "log(dose) + I(age**2) + I(dose > 1) + np.sqrt(age)",
        "center(age) + standardize(dose)",
        "site + age",
        "1",
    ],
)
def test_terms_have_the_names_and_values_of_statsmodels(terms):
    theirs = smf.ols(f"level ~ {terms}".replace(" log", " np.log"), ROWS).fit()
    assert_same(fit(f"level ~ {terms}", ROWS), theirs.params, theirs.bse)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("relevel(factor(stage), ref = 'III')", "C(stage, Treatment('III'))"),
        (
            "C(stage, base='II') + C(sex, contr.treatment(base='M'))",
            "C(stage, Treatment(1)) + C(sex, Treatment(1))",
        ),
        ("C(stage, Treatment(reference='II'))", "C(stage, Treatment(1))"),
        ("C(stage, levels = c('III', 'I', 'II'))", "C(stage, levels=['III', 'I', 'II'])"),
        ("I(age^2) + I(-dose^2) + I(age %% 3)", "I(age**2) + I(-(dose**2)) + I(age % 3)"),
        ("I(age > 55 & !(sex == 'F') | dose < 1)", "I((age > 55) & (sex != 'F') | (dose < 1))"),
        ("ifelse(stage %in% c('I', 'II'), age, 0)", "I(age * (stage != 'III'))"),
        ("cut(age, c(0, 55, 65, Inf))", "C(np.digitize(age, [55, 65], right=True))"),
        (
            "scale(age) + I(dose / mean(dose))",
            "I((age - age.mean()) / age.std()) + I(dose / dose.mean())",
        ),
        (
            "bs(age, knots = c(55, 65), Boundary.knots = c(20, 100))",
            "bs(age, knots=[55, 65], lower_bound=20, upper_bound=100)",
        ),
    ],
)
def test_the_notation_of_r(ours, theirs):
    expected = smf.ols(f"level ~ {theirs}", ROWS).fit()
    assert_same(fit(f"level ~ {ours}", ROWS), expected.params.to_numpy(), expected.bse)


def test_polynomials_are_orthonormal_over_all_sites():
    basis, triangle = np.linalg.qr(np.vander(ROWS.age - 60, 4, increasing=True))
    expected = (basis * np.sign(triangle.diagonal())).T[1:] @ ROWS.level
    np.testing.assert_allclose(
        fit("level ~ poly(age, 3)", ROWS).coefficients.estimate[1:], expected
    )


def test_natural_splines_span_what_statsmodels_cubic_splines_do():
    ours = fit("level ~ ns(age, knots = c(55, 65), Boundary.knots = c(45, 75))", ROWS)
    theirs = smf.ols("level ~ 0 + cr(age, knots=[55, 65], lower_bound=45, upper_bound=75)", ROWS)
    np.testing.assert_allclose(ours.predict(ROWS).prediction, theirs.fit().fittedvalues, atol=1e-9)


def test_a_pooled_transform_predicts_with_the_training_rows_figures():
    scaled, plain = fit("level ~ scale(age)", ROWS), fit("level ~ age", ROWS)
    np.testing.assert_allclose(scaled.predict(ROWS[5:7]), plain.predict(ROWS[5:7]))


def test_rows_are_picked_and_counted():
    rows = ROWS.assign(junk=np.inf, w=ROWS.w * (ROWS.index != 30))
    rows.loc[[20, 21, 22, 30], "dose"] = 1.0
    rows.loc[[20, 21], "age"], rows.loc[22, "stage"] = np.nan, None
    where = "site != 'calm' & (dose >= 0.6 or sex == 'F')"
    ours = fit("level ~ age + stage", rows, where=where, weights="w")
    picked = rows[(rows.site != "calm") & ((rows.dose >= 0.6) | (rows.sex == "F"))]
    theirs = smf.wls("level ~ age + stage", used := picked[picked.w > 0].dropna(), weights=used.w)
    assert_same(ours, theirs.fit().params, theirs.fit().bse)
    assert ours.statistics["rows"] == len(used) == len(picked) - 4
    assert {
        f"--where left out {len(rows) - len(picked)} rows.",
        "Left out 3 rows with a missing value (age: 2, stage: 1).",
        "Left out 1 row of weight 0.",
        "No row is left at 'calm'.",
    } <= set(ours.notes)


def test_levels_are_the_same_at_sites_that_write_them_differently(tmp_path):
    """One site has only numbers where others have 3+, and writes Y for yes."""
    rows = ROWS.assign(kids=np.where(ROWS.site == "east", "3+", (ROWS.visits % 3).astype(str)))
    rows["smoker"] = np.where(rows.sex == "F", "yes", "no")
    for site, own in rows.groupby("site"):
        short = own.smoker.str[0].str.upper() if site == "west" else own.smoker
        own.assign(smoker=short).drop(columns="site").to_csv(tmp_path / f"{site}.csv", index=False)
    theirs = smf.ols("level ~ kids + smoker", rows).fit()
    assert_same(fit("level ~ kids + smoker", tmp_path, site_column=None), theirs.params, theirs.bse)
    theirs = smf.ols("level ~ site", rows[rows.smoker == "yes"]).fit()
    ours = fit("level ~ site", tmp_path, site_column=None, where="smoker == 'yes'")
    assert_same(ours, theirs.params, theirs.bse)


def test_a_dataframes_own_kinds_and_odd_names():
    order = pd.CategoricalDtype(["III", "none", "I", "II"])
    rows = ROWS.assign(
        stage=ROWS.stage.astype(order), ill=ROWS.ill == 1, age=ROWS.age.astype("Int64")
    )
    rows = rows.rename(columns={"age": "age (years)", "dose": "class", "w": "w.kg"})
    ours = fit("ill ~ stage + `age (years)` + log(class) + w.kg", rows)
    theirs = smf.logit("ill ~ C(stage, Treatment('III')) + age + np.log(dose) + w", ROWS)
    assert_same(ours, *(v.to_numpy() for v in (theirs.fit(disp=0).params, theirs.fit(disp=0).bse)))
    assert list(ours.coefficients.index[1:4]) == ["stage[T.I]", "stage[T.II]", "age (years)"]


def test_a_stray_word_makes_no_categories_of_a_small_sites_measurements():
    rows = ROWS[:12].assign(age=ROWS.age.astype(str).mask(ROWS.index == 9, "#DIV/0!"))
    with pytest.raises(InputError, match=r"also a word \(site '.*', row 10\)"):
        fit("level ~ age", rows)
    assert fit("level ~ age", rows, missing="#DIV/0!").statistics["rows"] == 11


def test_numbers_as_levels_sort_by_value():
    names = fit("level ~ C(ward)", ROWS.assign(ward=ROWS.grade * 5 + 5)).coefficients.index
    assert list(names) == ["Intercept", "C(ward)[T.10]", "C(ward)[T.15]"]


def test_a_site_with_another_unit_or_a_code_is_named():
    rows = ROWS.assign(age=ROWS.age * np.where(ROWS.site == "west", 12, 1))
    assert "column 'age' are" in fit("level ~ log(age)", rows).doubts
    assert fit("level ~ dose", rows).doubts == ""
    rows = ROWS.assign(dose=ROWS.dose.mask(ROWS.index % 50 == 9, -999))
    assert "--missing dose=-999" in fit("level ~ dose", rows).doubts
    assert fit("level ~ dose", rows, missing={"dose": -999}).statistics["rows"] == len(rows) - 5


def test_new_rows_that_cannot_be_predicted_stay_empty():
    fitted = fit("cost ~ age + stage", ROWS, problem="gamma")
    new = pd.DataFrame({"age": [60, None, 61], "stage": ["II", "I", "IV"]}, index=list("abc"))
    with pytest.warns(UserWarning, match="no prediction") as doubts:
        assert fitted.predict(new).prediction.notna().to_dict() == {"a": 1, "b": 0, "c": 0}
    assert "'IV'" in str(doubts[1].message)
    with pytest.warns(UserWarning, match="Check their unit"):
        fitted.predict(ROWS.assign(age=ROWS.age * 12))


@pytest.mark.parametrize(
    "code",
    [
        "__import__('os').mkdir('ran')",
        "I(open('ran', 'w'))",
        'eval(\'open("ran", "w")\')',
        "np.save('ran', age)",
        "age.to_csv('ran')",
        "I((age).__class__)",
        "I([open('ran', 'w') for x in age])",
        "I((lambda: age)())",
        "I(age[0])",
        "I(f'{age}')",
        "I((x := age))",
        "log(*age)",
        "log(age, **age)",
        "C(age, open('ran', 'w'))",
        "{open('ran', 'w')}",
    ],
)
def test_code_is_refused_before_any_data_is_read(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    places = [
        {"formula": f"y ~ {code}"},
        {"formula": f"{code} ~ x"},
        {"where": code},
        {"weights": code},
    ]
    for place in places:
        with pytest.raises(InputError):
            formula_of(DataSpec("", **{"formula": "y ~ x"} | place))
    assert not list(tmp_path.iterdir())


def test_a_name_or_a_word_that_looks_like_code_is_text():
    name, word = "open('ran','w')", "=1+v0"
    rows = ROWS.assign(**{name: np.where(ROWS.sex == "F", word, "other")})
    ours = fit(f"level ~ age + I(`{name}` == '{word}')", rows)
    assert ours.coefficients.index[-1] == f"I(`{name}` == '{word}')[T.True]"


PIECES = [
    "a",
    "b",
    "1",
    "0",
    "2",
    ".",
    "+",
    "-",
    "*",
    ":",
    "/",
    "^",
    "(",
    ")",
    "(",
    ",",
    "~",
    "|",
    "'",
    "`",
    "C(",
    "I(",
    "log(",
    "c(",
    "poly(",
    "offset(",
    "strata(",
    "=",
    "%in%",
]


@settings(max_examples=100)
@given(st.lists(st.sampled_from(PIECES), max_size=9))
def test_any_text_is_a_formula_or_a_clear_error(pieces):
    try:
        assert formula_of(DataSpec("", formula="y ~ " + " ".join(pieces))).target.value == "y"
    except InputError as error:
        assert str(error).endswith((".", "?"))


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("level age", {}, "needs a target, a ~"),
        ("level ~ agee", {}, "no column 'agee'.*Did you mean 'age'"),
        ("level ~ age^2", {}, r"write I\(age\^2\)"),
        ("level ~ age + (1 | site)", {}, "random effects"),
        ("level ~ " + "*".join(f"x{k}" for k in range(40)), {}, "more than 20,000 terms"),
        ("level ~ I(age > median(age))", {}, "all sites' rows in order"),
        ("level ~ ns(age, df = 3)", {}, "Name them"),
        ("level ~ scale(age - mean(age))", {}, "inside another"),
        ("level ~ log(age - 60)", {}, r"row \d+: 'log\(age - 60\)' is not a finite number"),
        ("level ~ log(stage)", {}, "needs numbers"),
        ("level ~ C(stage, 'IV')", {}, "no row has the reference level 'IV'"),
        ("level ~ C(stage, first='I')", {}, r"as in C\(x, ref = 'placebo'\)"),
        ("level ~ C(stage, Sum)", {}, "a coding other than"),
        ("level ~ age + strata(sex)", {}, "belongs to a Cox model"),
        ("level ~ level + age", {}, "as a term too"),
        ("level ~ sex", {"where": "sex == 'F'"}, "only the level 'F'"),
        ("level ~ age", {"where": "sex = 'F'"}, "write =="),
        ("level ~ age", {"where": "age"}, "true or false"),
        ("level ~ age", {"where": "age > 500"}, "No row is left"),
        ("level ~ age", {"where": "age == 'old'"}, "numbers with a word"),
        ("level ~ age", {"where": "age > mean(age)"}, "cannot use a mean"),
        ("level ~ age", {"weights": "level"}, "is negative"),
        ("level ~ age", {"problem": "poisson"}, "is negative"),
        ("visits ~ age", {"problem": "gamma"}, "not above 0"),
        ("grade ~ age", {"problem": "logistic"}, "has 3 classes"),
        ("ill ~ age", {"problem": "svm"}, "does not work with svm"),
        ("time ~ age", {"problem": "cox"}, "Surv"),
        ("Surv(time, grade) ~ age", {}, "say which"),
        ("Surv(dose, time, dead) ~ age", {}, "Delayed entry"),
        ("level ~ age", {"std_errors": "robust", "l2": 1}, "no penalty"),
        ("level ~ age", {"std_errors": "robsut"}, "Did you mean robust"),
        ("level ~ noted", {}, "holds measurements, but also a word"),
    ],
)
def test_a_mistake_is_named(formula, options, cause):
    rows = ROWS.assign(noted=ROWS.dose.astype(str).mask(ROWS.index == 50, "refused"))
    with pytest.raises(InputError, match=cause):
        fit(formula, rows, **options)
