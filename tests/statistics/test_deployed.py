"""A formula at deployed sites gives the simulation's table, within the sites' rules."""

from dataclasses import replace

import pandas as pd
import pytest

from fedroot.data import DataSpec
from fedroot.server import RunOptions
from tests.command import record
from tests.deploy.conftest import net  # noqa: F401
from tests.deploy.helpers import simulate
from tests.statistics.helpers import patients


@pytest.fixture
def sites(net):  # noqa: F811
    """Three sites, whose files do not name them. The last has no row over a dose of 2."""
    rows = patients().drop(columns="site")
    parts = [rows[:100], rows[100:180], rows[180:].query("dose < 2")]
    for file, part in zip(net.files.values(), parts, strict=True):
        part.to_csv(file, index=False)
    return net.enrol()


def options(sites, formula, data=(), **more):
    spec = DataSpec(str(sites.root / "data"), formula=formula, **dict(data))
    return RunOptions(spec, engine="local", fraction=1.0, rounds=8, timeout=0.01, **more)


@pytest.mark.parametrize(
    ("formula", "data", "more"),
    [
        ("ill ~ site + poly(age, 2) + stage", {"test_fraction": 0.2}, {"secure": True}),
        ("Surv(time, dead) ~ age + sex", {"weights": "w"}, {"std_errors": "cluster"}),
        ("Surv(time, dead) ~ age + strata(site)", {"where": "dose > 2"}, {"secure": True}),
        ("cost ~ age * sex", {"where": "dose > 2", "problem": "gamma"}, {"std_errors": "robust"}),
    ],
)
def test_the_table_is_the_simulations(sites, formula, data, more):
    wanted = options(sites, formula, data, **more)
    status, message = sites.run(wanted)
    assert status == "finished", message
    simulated = simulate(
        options(sites, formula, data, **more | {"secure": False}), sites.root / "s"
    )
    ours, theirs = (pd.read_csv(out / "coefficients.csv") for out in (sites.out, simulated))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-8)
    assert record(sites.out)["fit"]["statistics"] == pytest.approx(
        record(simulated)["fit"]["statistics"]
    )
    if "test_fraction" in data:
        binned, exact = (
            record(out)["held_out"]["overall"]["auc"] for out in (sites.out, simulated)
        )
        assert binned == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize(
    ("formula", "rules", "rule"),
    [
        ("Surv(time, dead) ~ age", {"event_times": False}, "event_times"),
        ("level ~ log(AGE)", {"withheld_columns": ["age"]}, "withheld_columns"),
        ("level ~ column1", {"withheld_columns": ["age"]}, "withheld_columns"),
        ("level ~ I(age > 80)", {"fewest_per_cell": 5}, "fewest_per_cell"),
        ("level ~ I(dose * (age > 80))", {"fewest_per_cell": 5}, "fewest_per_cell"),
    ],
)
def test_a_site_refuses_before_anything_of_it_leaves(sites, formula, rules, rule):
    sites.rule(**rules)
    status, message = sites.run(options(sites, formula))
    assert status == "failed"
    assert rule in message
    left = " ".join(f"{key} {value}" for *_, reply in sites.sent for key, value in reply.items())
    assert "sums:products" not in left
    assert '"event_times"' not in left


@pytest.mark.parametrize("terms", ["age + strata(site)", "age"])
def test_only_baselines_of_their_own_can_go_on_without_a_site(sites, terms):
    wanted = options(sites, f"Surv(time, dead) ~ {terms}")
    sites.run(replace(wanted, rounds=1))
    status, message = sites.resume(without=["c c"], rounds=8)
    if "strata" not in terms:
        assert (status, "Start a new run" in message) == ("failed", True)
        return
    sites.files["c c"].unlink()
    ours, theirs = (record(out)["fit"] for out in (sites.out, simulate(wanted, sites.root / "s")))
    assert ours["statistics"] == pytest.approx(theirs["statistics"])
    assert ours["table"][0] == pytest.approx(theirs["table"][0])
