"""What a release made public, or stored, keeps working. Add to the records; never change them."""

import importlib
import inspect
import shutil

import numpy as np
import pandas as pd
import pytest

from docs.hooks.reference import NOT_CONSTRUCTED, modules
from fedroot.strategies import Options, Strategy
from tests.command import fedroot, history
from tests.conftest import ROOT
from tests.stored import samples
from tests.test_docs import COMMANDS, flags

MODULES = [*modules(), "fedroot.server"]
STORED = ROOT / "tests" / "stored"


def public_names():
    for module in map(importlib.import_module, MODULES):
        yield from ((module.__name__, name, getattr(module, name)) for name in module.__all__)


def surface():
    """One line per public name, argument and option. Positional arguments have their place."""
    for module, name, value in public_names():
        yield f"{module}.{name}"
        if name in NOT_CONSTRUCTED or (isinstance(value, type) and issubclass(value, Exception)):
            continue
        for place, p in enumerate(inspect.signature(value).parameters.values()):
            if p.kind is p.KEYWORD_ONLY:
                yield f"{module}.{name}({p.name})"
            elif p.kind is not p.VAR_KEYWORD:
                yield f"{module}.{name}({place}: {p.name})"
        if isinstance(value, type) and issubclass(value, Strategy):
            yield from (f"{module}.{name}({option})" for option in Options.__annotations__)
    for name, command in COMMANDS.items():
        yield from (f"{name} {flag}" for flag in flags(command))


def test_the_public_surface_is_the_recorded_one():
    assert set(surface()) == set((ROOT / "tests" / "public_api.txt").read_text().splitlines())


@pytest.mark.parametrize(
    "stored",
    sorted(path.parent for path in STORED.glob("*/*/run.json")),
    ids=lambda p: f"{p.parent.name}/{p.name}",
)
def test_a_stored_run_predicts_and_resumes(stored, tmp_path, monkeypatch, no_plots):
    """Each run was stopped early. `expected.npy` is what it would have gone on to."""
    if stored.name == "private-fedavg":
        pytest.importorskip("dp_accounting")
    shutil.copytree(stored.parent, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / stored.name
    assert fedroot("predict", folder, "rows.csv", "--out", "now.csv") == 0
    now, then = (pd.read_csv(path) for path in ("now.csv", folder / "predictions.csv"))
    pd.testing.assert_frame_equal(now, then, atol=1e-9)
    earlier = history(folder)
    assert fedroot("resume", folder, "--rounds", 40) == 0
    assert history(folder)[: len(earlier)] == earlier and len(history(folder)) == 41
    expected = np.load(folder / "expected.npy")
    np.testing.assert_allclose(np.load(folder / "solution.npy"), expected, atol=1e-7)


@pytest.mark.parametrize("stored", sorted(STORED.glob("*/python")), ids=lambda p: p.parent.name)
def test_a_stored_run_and_comparison_from_python_resume(stored, tmp_path, no_plots):
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    earlier = {path.parent: history(path.parent, ()) for path in tmp_path.rglob("run.json")}
    answers = samples.from_python(tmp_path, samples.LATE)
    np.testing.assert_allclose(answers, np.load(stored / "expected.npy"), atol=1e-7)
    assert [history(path, ())[: len(rows)] for path, rows in earlier.items()] == [*earlier.values()]
    assert len(earlier) == 3
