"""The analyst's tutorial, typed into a shell as it stands."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.formula.api import logit

from fedroot.server._deploy.hosting.address import free_port
from tests.conftest import ROOT
from tests.test_docs import blocks


@pytest.mark.slow
def test_the_tutorial_ends_with_statsmodels_table(tmp_path):
    table = shutil.copy(ROOT / "examples" / "clinics.csv", tmp_path)
    script = "".join(blocks(ROOT / "docs" / "tutorials" / "sites.md", "sh"))
    shell = subprocess.Popen(
        ["bash", "-e", "-c", script.replace(":9092", f":{free_port()}")],
        cwd=tmp_path,
        env=os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"},
        start_new_session=True,
    )
    try:
        assert shell.wait(400) == 0
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGTERM)
    pooled = logit("readmitted ~ treated + age + smoking", pd.read_csv(table)).fit(disp=0)
    for run in "simulated", "masked":
        found = pd.read_csv(tmp_path / "runs" / run / "coefficients.csv", index_col="term")
        found = found.loc[pooled.params.index]
        assert_allclose(found[["estimate", "std_error"]].T, [pooled.params, pooled.bse], atol=1e-7)
