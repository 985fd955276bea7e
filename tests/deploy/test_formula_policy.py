"""A formula at sites with rules: the pooled table where they allow it, and nothing where not."""

import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from fedroot.data import DataSpec
from fedroot.server._jobs.options import RunOptions
from tests.conftest import ROOT
from tests.deploy.helpers import write_sites
from tests.deploy.test_policy import add_names, decide_when_asked, edit, output, put


def fit(net, formula, secure=True, **data):
    spec = DataSpec("", formula=formula, **data)
    usual = {"fraction": 1.0, "tol": 1e-11, "score_every": 1, "timeout": 0.01, "engine": "local"}
    return net.run(RunOptions(spec, secure=secure, **usual), overwrite=True)


def steps(net):
    """The steps of the formula's agreement to which every site gave an answer."""
    faults = {reply["ticket"] for *_, reply in net.sent if "fault" in reply}
    return {r["step"] for _, r in net.asked if "step" in r and r["ticket"] not in faults}


def test_the_heart_hospitals_get_the_pooled_table(net, real_data):
    """Each is strict and one approves by hand. One is killed in the rounds, and loses its state."""
    heart = pd.read_csv(real_data / "heart_disease_uci.csv")
    files = {name: net.root / f"{name}.csv" for name in ("a", "b", "c", "d")}
    for file, (_, rows) in zip(files.values(), heart.groupby("dataset"), strict=True):
        rows.to_csv(file, index=False)
    net.enrol(files).rule(strict=True, withheld_columns=["id"])
    net.rule("a", strict=True, approve_runs=True)
    shown, struck = decide_when_asked(net), []

    def kill(name, verb, k):
        if (name, k) == ("c", 2) and not struck:
            struck.append(net.restart())
            shutil.rmtree(net.root / "c" / "runs")

    net.before = kill
    terms = "age + sex + cp + thalch + oldpeak"
    assert fit(net, f"I(num > 0) ~ {terms}")[0] == "converged"
    assert struck and "I(num > 0) ~ age" in shown[0]
    pooled = smf.logit(f"ill ~ {terms}", heart.assign(ill=1 * (heart.num > 0))).fit(disp=0)
    table = pd.read_csv(net.out / "coefficients.csv", index_col="term").loc[pooled.params.index]
    assert (abs(table.estimate - pooled.params) / pooled.bse).max() < 1e-6
    np.testing.assert_allclose(table.std_error, pooled.bse, rtol=1e-6)
    delivered = net.root / "c" / "models" / net.id / "coefficients.csv"
    assert delivered.read_bytes() == (net.out / "coefficients.csv").read_bytes()


def test_the_reference_lists_a_formulas_replies(net):
    assert fit(net.enrol(), "ill ~ a + ward", secure=False, test_fraction=0.2)[0] == "converged"
    page = (ROOT / "docs" / "reference" / "site.md").read_text()
    fields = {key.partition(":")[0] for *_, reply in net.sent for key in reply}
    assert [key for key in fields if f"`{key}`" not in page] == []


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        ("ill ~ a + patient", {}),
        ("ill ~ a + column1", {}),
        ("ill ~ . + a:patient", {}),
        ("ill ~ a", {"where": "patient != 'Li Marsh'"}),
        ("ill ~ a + patient", {"site_column": "patient"}),
    ],
)
def test_a_formula_cannot_read_a_withheld_column(net, formula, data):
    add_names(net.enrol())
    net.rule(withheld_columns=["patient"])
    assert fit(net, formula, **data)[1].count("The formula reads 'patient'") == 3
    assert "Okafor" not in repr(net.sent)


@pytest.mark.parametrize("secure", [False, True])
def test_a_dot_leaves_out_what_any_site_withholds(net, secure):
    add_names(net.enrol())
    net.rule(withheld_columns=["patient"])
    net.rule("b", withheld_columns=["patient", "Ward"])
    edit(net.files["b"], put("b", "-999", 4))
    assert fit(net, "a ~ .", secure)[0] == "converged"
    assert "holds -999" in net.remarks and net.remarks.count("'ward'") == 1
    assert "leaves out 'ward', which site 'b' withholds" in net.remarks
    assert "Okafor" not in repr(net.sent) and "own1" not in repr(net.sent)
    pooled = smf.ols("a ~ b + c + ill", pd.concat(map(pd.read_csv, net.files.values()))).fit()
    table = pd.read_csv(net.out / "coefficients.csv", index_col="term")
    assert set(table.index) == set(pooled.params.index)
    np.testing.assert_allclose(table.estimate[pooled.params.index], pooled.params, atol=1e-8)


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize(
    ("rules", "formula", "where"),
    [
        ({"fewest_rows": 10}, "ill ~ b", "a > 1.5"),
        ({"fewest_per_cell": 5}, "ill ~ b + I(a * (a > 7))", None),
        ({"most_unknowns_per_row": 0.01}, "ill ~ a + b", None),
        ({"event_times": False}, "Surv(exp(a), ill) ~ b", None),
    ],
)
def test_rules_apply_before_any_product_leaves(net, secure, rules, formula, where):
    net.enrol().rule(**rules)
    status, message = fit(net, formula, secure, where=where)
    assert status == "failed" and f"({next(iter(rules))})" in message
    assert steps(net) <= {"kinds", "rows", "levels", "counts"}


def test_cells_are_counted_in_each_group(net):
    """The six sites have enough isolated patients together, but the group of v has only two."""
    net.enrol(write_sites(net.root / "six", dict.fromkeys("uvwxyz", 60)))
    edit(net.files["u"], put("ward", "isolation", 8))
    edit(net.files["v"], put("ward", "isolation", 2))
    net.rule(strict=True)
    message = fit(net, "a ~ b + ward")[1]
    assert [line[6] for line in message.splitlines()] == ["v", "x", "z"]
    assert "ward=isolation" in message and "totals" not in steps(net)


def test_a_masked_site_tells_no_line_number(net):
    edit(net.enrol().files["b"], put("a", "unknown", 1))
    assert "(site 'b', line …)" in fit(net, "ill ~ a")[1]


def test_the_preview_of_a_formula(net):
    net.enrol().rule(fewest_per_category=5)
    edit(net.files["a"], put("ward", "isolation", 4))
    shown = output("deploy", "preview", net.root / "a", "--formula", "ill ~ a + ward")
    assert 'ward: ["north", "own0", "south"]' in shown and "isolation" not in shown
