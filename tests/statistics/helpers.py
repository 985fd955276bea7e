"""Made-up patients, and comparing a fit with statsmodels'."""

import re
import warnings

import numpy as np
import pandas as pd

import fedroot


def patients(rows=240, seed=0):
    """Four unlike sites. One has a single row, and one has no event."""
    rng = np.random.default_rng(seed)
    site = np.array(["solo", *["calm"] * 7, *rng.choice(["east", "west"], rows - 8)])
    age = rng.normal(60, 10, rows).round() + 5 * (site == "east")
    stage = rng.choice(["I", "II", "III"], rows)
    sex, dose = rng.choice(["F", "M"], rows), rng.uniform(0.5, 3, rows)
    score = 0.03 * (age - 60) + 0.5 * (stage == "III") - 0.3 * (sex == "M")
    return pd.DataFrame(
        {
            "site": site,
            "age": age,
            "stage": stage,
            "sex": sex,
            "dose": dose,
            "w": rng.uniform(0.3, 3, rows),
            "level": score + rng.normal(size=rows),
            "ill": (rng.random(rows) < 1 / (1 + np.exp(-score))).astype(int),
            "grade": np.digitize(score + rng.logistic(size=rows), [-0.5, 1]),
            "visits": rng.poisson(dose * np.exp(score)),
            "cost": rng.gamma(3, 400 * np.exp(score)),
            "time": np.ceil(rng.exponential(12 * np.exp(-score))),  # Whole numbers, so with ties.
            "dead": (rng.random(rows) < 0.7) * (site != "calm") * 1,
        }
    )


def fit(formula, data, **options):
    """The fit, with the warnings that it issued as `doubts`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = fedroot.fit(formula, data, **{"site_column": "site"} | options)
    assert not [str(doubt.message) for doubt in caught if doubt.category is RuntimeWarning]
    fitted.doubts = " ".join(
        str(doubt.message) for doubt in caught if doubt.category is UserWarning
    )
    return fitted


def assert_same(fitted, estimates, errors, names=None):
    """Within a millionth of a standard error. Terms are matched by name, if there are names."""
    table = fitted.coefficients
    if names is None and isinstance(estimates, pd.Series):
        names = estimates.index
    if names is not None:
        table = table.rename(index=_plain).loc[[_plain(name) for name in names]]
    assert len(table) == len(fitted.coefficients)
    estimates, errors = np.asarray(estimates), np.asarray(errors)
    np.testing.assert_array_less(abs(table["estimate"].to_numpy() - estimates), 1e-6 * errors)
    np.testing.assert_array_less(abs(table["std_error"].to_numpy() - errors), 1e-6 * errors)


def _plain(name):
    return re.sub(r"np\.| ", "", name)
