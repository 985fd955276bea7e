"""Each example runs, and shows what it says it shows."""

import ast
import runpy
import tomllib
from pathlib import Path

import numpy as np
import pytest
from flwr.app import Context, RecordDict
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Ridge
from sklearn.preprocessing import scale

from tests.conftest import ROOT
from tests.grids import LocalGrid

EXAMPLES = ROOT / "examples"


def check_dissimilar_game(names):
    residuals = names["residuals"]
    assert residuals.pop("fedavg") > 0.1
    assert max(residuals.values()) <= 1e-6


def check_cournot(names):
    """No firm can do better alone. One is at its capacity, and one stays out."""
    q, capacities = names["result"].x, names["capacities"]

    def loss(own, others, linear, rising):
        return linear * own + rising * own**1.5 - own * (100 - own - others)

    for own, cost, capacity in zip(q, names["costs"], capacities, strict=True):
        best = minimize_scalar(loss, bounds=(0, capacity), args=(q.sum() - own, *cost))
        assert own == pytest.approx(best.x, abs=1e-4)
    assert (q[0], q[-1]) == (capacities[0], 0)


def check_sparse_model(names):
    assert names["result"].status == "converged"
    assert 0 < np.count_nonzero(names["weights"]) < 10


def check_matrix_game(names):
    mean, (u, v) = names["payoffs"].mean(axis=0), names["result"].x.reshape(2, 3)
    assert_allclose([np.max(u @ mean), np.min(mean @ v)], names["value"], atol=1e-6)


def check_flower_datasets(names):
    assert [len(set(y)) for _, y in names["shards"]] == [2] * 10
    assert names["result"].status == "converged" and names["accuracy"] > 0.9


def check_clinics(names):
    assert Path("clinics.csv").read_text() == (EXAMPLES / "clinics.csv").read_text()


def check_own_strategy(names):
    X = names["X"].reshape(-1, 3)
    y = X @ [1, 2, 3] + np.repeat(range(10), 40)
    pooled = np.linalg.lstsq(np.c_[X, np.ones(len(X))], y)[0]
    assert_allclose(names["result"].x, pooled, atol=1e-6)
    assert 0 in [row["replies"] for row in names["result"].history]


def check_paper_experiment(names):
    results, table = names["comparison"].results, names["comparison"].table
    assert [len(runs) for runs in results.values()] == [3] * 4
    assert table["residual"].idxmin() == "acfeddr" and table["accuracy"].min() > 0.9


def check_tensorboard_log(names):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    logged = [e.value for e in EventAccumulator("runs/board").Reload().Scalars("error/fedavg")]
    rows = names["both"].results["fedavg"][0].history
    assert_allclose(logged, [row["error"] for row in rows], rtol=1e-6)


def check_network(names):
    assert names["name"] == "digits" and min(names["accuracies"].values()) > 0.8


# These are run by tests/pytorch/test_examples.py.
NETWORKS = {EXAMPLES / f"{name}.py" for name in ("cnn", "compare_networks", "lora")}


@pytest.mark.parametrize(
    "path", sorted({*EXAMPLES.glob("*.py")} - NETWORKS), ids=lambda path: path.stem
)
def test_example(path, tmp_path, monkeypatch, capsys):
    arguments = []
    if path.stem == "flower_datasets":
        pytest.importorskip("flwr_datasets")
    if path.stem == "tensorboard_log":
        pytest.importorskip("torch.utils.tensorboard")
    if path.stem == "network":
        pytest.importorskip("torch")
        arguments = ["--rounds", "25", "--even", "--strategies", "fedavg"]
    monkeypatch.delenv("FEDROOT_DATA", raising=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [str(path), *arguments])
    names = runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out
    globals()[f"check_{path.stem}"](names)


def test_own_flower_app_finds_the_pooled_ridge(capsys):
    folder = EXAMPLES / "flower_app"
    app = tomllib.loads((folder / "pyproject.toml").read_text())["tool"]["flwr"]["app"]

    def component(name):
        module, attribute = app["components"][name].split(":")
        return runpy.run_path(str(folder / f"{module}.py"))[attribute]

    grid = LocalGrid([None] * 4)
    grid._app = component("clientapp")
    component("serverapp")(grid, Context(1, 0, {}, RecordDict(), app["config"]))
    printed = capsys.readouterr().out.split("bias:")[1].splitlines()[0]
    X, y = load_diabetes(return_X_y=True)
    ridge = Ridge(0.1 * len(y)).fit(scale(X), y)
    assert_allclose(ast.literal_eval(printed.strip()), [*ridge.coef_, ridge.intercept_], atol=1e-5)
