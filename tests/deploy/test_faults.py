"""Long runs with real processes: four hospitals, and a run during which things break."""

import contextlib
import os
import signal

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from fedroot.clients import Approvals, audit_entries
from tests.command import fedroot as here
from tests.command import record
from tests.deploy.helpers import (
    FEDROOT,
    WAIT,
    history,
    solution,
    wait_for,
    write_sites,
)
from tests.deploy.hosts import SERVER, Deployment

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


FORMULA = "ill ~ age + sex + cp + thalch + exang + oldpeak"


def test_four_hospitals_approve_a_masked_fit_and_get_statsmodels_table(stack, tmp_path, real_data):
    pooled = pd.read_csv(real_data / "heart_disease_uci.csv", dtype={"exang": str})
    pooled["ill"] = (pooled.pop("num") > 0).astype(int)
    files = {name: tmp_path / f"{name}.csv" for name in pooled["dataset"].unique()}
    for name, rows in pooled.groupby("dataset"):
        rows.to_csv(files[name], index=False)
    assert len(files) == 4

    def ask_for_approval(site):
        policy = site / "policy.toml"
        policy.write_text(policy.read_text().replace("approve_runs = false", "approve_runs = true"))

    deployment = Deployment(stack, tmp_path, files, "--secure", before_start=ask_for_approval)
    out = tmp_path / "deployed"
    submit = deployment.spawn(
        *("submit", SERVER, *FEDROOT, "deploy", "submit", deployment.server),
        *("--formula", FORMULA, "--secure", "--out", out),
    )
    for name, folder in deployment.folders.items():
        deployment.wait_until_said("submit", f"Waiting for site '{name}'")
        assert not (out / "run.json").exists()
        (proposal,) = Approvals(folder).all()
        assert FORMULA in proposal.plan.in_words()["Formula"]
        assert here("deploy", "approve", folder, proposal.id) == 0

    deployment.wait_until_said("Hungary", "Round 1, ")
    deployment.kill("Hungary")
    assert submit.running
    deployment.start("Hungary")
    assert submit.process.wait(WAIT) == 0, deployment.log("submit")
    assert "no answer from site 'Hungary'" in deployment.log("submit")

    fit = smf.logit(FORMULA, pooled).fit(tol=1e-13, disp=False)
    low, high = fit.conf_int().T.to_numpy()
    expected = {"estimate": fit.params, "std_error": fit.bse, "statistic": fit.tvalues}
    expected = pd.DataFrame(expected | {"p_value": fit.pvalues, "ci_low": low, "ci_high": high})
    table = pd.read_csv(out / "coefficients.csv", index_col="term")
    print(deployment.log("submit"), table)
    assert sorted(table.index) == sorted(expected.index)
    np.testing.assert_allclose(table.loc[expected.index, expected.columns], expected, rtol=1e-6)
    for folder in deployment.folders.values():
        sent = [entry for entry in audit_entries(folder) if "fault" not in entry["sent"]]
        assert {entry["masked"] for entry in sent if entry["round"] == "1"} == {True}
        (delivered,) = folder.glob("models/*/coefficients.csv")
        assert delivered.read_bytes() == (out / "coefficients.csv").read_bytes()


def test_a_run_reaches_the_root_through_a_crash_a_cut_and_a_restart(stack, tmp_path):
    files = write_sites(tmp_path / "data", {"east": 60, "west": 90})
    deployment, out = Deployment(stack, tmp_path, files), tmp_path / "deployed"
    options = [
        "--target",
        "ill",
        "--strategy",
        "feddr",
        "--l1",
        0.01,
        "--l2",
        0.1,
        "--rounds",
        9999,
    ]
    submit = deployment.spawn(
        *("submit", SERVER, *FEDROOT, "deploy", "submit", deployment.server, *options),
        *("--timeout", 5, "--score-every", 4, "--out", out),
    )

    def after_rounds(more):
        goal = len(history(out)) + more
        wait_for(lambda: len(history(out)) >= goal or not submit.running, "the next rounds")
        assert submit.running, deployment.log("submit")

    def absent(site):
        said = deployment.log("submit")
        return said.rfind(f"no answer from site '{site}'") > said.rfind(f"'{site}' answers again")

    after_rounds(1)
    os.killpg(deployment.flower_of("west"), signal.SIGKILL)
    deployment.wait_until_said("west", "Connected", times=2)
    after_rounds(2)

    with deployment.link_cut("east"):
        wait_for(lambda: absent("east"), "the cut to be noticed")
    wait_for(lambda: not absent("east"), "the site to come back")

    after_rounds(1)
    os.kill(deployment.flower_of(SERVER), signal.SIGKILL)
    deployment.wait_until_said("submit", "The server is back")
    after_rounds(1)

    # The whole server, with nobody there to submit the run again.
    submit.process.kill()
    deployment.started[SERVER].stop(grace=30)
    assert "not running" in deployment.fedroot("resume", out, status=2).stderr
    deployment.start(SERVER)
    deployment.wait_until_said(SERVER, "is ready")
    deployment.fedroot("resume", out, "--tol", 1e-12, "--timeout", WAIT)

    expected = tmp_path / "simulated"
    simulation = ["--fraction", 1, "--tol", 1e-12, "--engine", "local", "--out", expected]
    assert here("run", tmp_path / "data", *options, *simulation) == 0
    assert record(out)["status"] == record(expected)["status"] == "converged"
    assert [row["round"] for row in history(out)] == list(range(len(history(out))))
    assert "lost its state" not in deployment.log("submit")
    gap = np.abs(solution(out) - solution(expected)).max()
    print(deployment.log("submit"), f"largest difference from the simulation: {gap:.1e}")
    assert gap <= 1e-9
