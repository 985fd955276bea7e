"""A user's own operator, module or strategy, which sites install and name in their policies."""

import json
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import Lasso

from fedroot import solve
from fedroot.clients._site.app import open_site
from fedroot.data import DataSpec
from fedroot.strategies import FedAvg
from tests.command import fedroot as here
from tests.command import record
from tests.conftest import ROOT
from tests.deploy.helpers import simulate, solution

EXAMPLE = ROOT / "examples" / "own_package"
NETWORK = """
import numpy as np, torch
from fedroot.pytorch import flatten, loss_operators

def module():
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(16, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1))

def start():
    return flatten(module())

def operator(data, weight):
    X, y = (np.load(data / f"{name}.npy").astype("f4") for name in ("signals", "y"))
    return loss_operators(module(), torch.nn.MSELoss(), [(X, y[:, None])], weights=[weight])[0]
"""


def write_signals(folder, names):
    folder.mkdir()
    files, X, y = {}, [], []
    for seed, name in enumerate(names):
        rng = np.random.default_rng(seed)
        signals = rng.normal(0, 1 + seed, (30 + 20 * seed, 16))
        X.append(np.abs(np.fft.rfft(signals))[:, :6] / 4)
        y.append(X[-1] @ [2, 0, 0, -1, 0, 0] + rng.normal(seed, 0.3, len(signals)))
        files[name] = folder / f"{name}.npz"
        np.savez(files[name], signals=signals, y=y[-1])
    fit = Lasso(0.05, tol=1e-14, max_iter=10**5).fit(np.vstack(X), np.concatenate(y))
    return files, np.append(fit.coef_, fit.intercept_)


def run(net, package, strategy="auto", **more):
    options = net.options(strategy, l2=None, **{"rounds": 100, "tol": 1e-11} | more)
    return net.run(replace(options, data=DataSpec("")), package=package)


@pytest.fixture
def spectra(net, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLE)
    files, expected = write_signals(net.root / "signals", net.files)
    net.enrol(files)
    net.rule(packages=["spectra"], fewest_rows=10)
    return expected


@pytest.mark.parametrize("secure", [False, True])
def test_a_package_gets_the_pooled_answer_through_restarts_of_its_worker(net, spectra, secure):
    restarted = []

    def restart(name, verb, k):
        if k == 1 and not restarted:
            restarted.append(net.restart())

    net.after = restart
    assert run(net, "spectra", secure=secure)[0] == "converged"
    assert restarted
    np.testing.assert_allclose(solution(net.out), spectra, atol=1e-8)
    (delivered,) = (net.root / "a").glob("models/*/solution.npy")
    np.testing.assert_array_equal(np.load(delivered), solution(net.out))
    assert ("rows" in record(net.out)["clients"][0]) != secure


@pytest.mark.parametrize(
    ("rules", "said"),
    [
        ({}, "uses the module 'spectra'"),
        ({"packages": ["spec", "spectra.more"]}, "uses the module 'spectra'"),
        ({"packages": ["spectra"], "withheld_columns": ["y"]}, "could read any column"),
        ({"packages": ["spectra"], "fewest_rows": 31}, "fewer than 31 rows"),
        ({"packages": ["spectra"], "most_unknowns_per_row": 0.2}, "7 unknowns"),
    ],
)
def test_the_policy_holds_for_a_package(net, spectra, rules, said):
    net.rule(**rules)
    status, message = run(net, "spectra")
    assert status == "failed"
    assert message.startswith("Site 'a'") and said in message
    assert not net.out.exists()


def test_a_site_imports_no_module_that_its_policy_omits(net, tmp_path, monkeypatch):
    (tmp_path / "unnamed.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    site = open_site(str(net.root / "a"), str(net.files["a"]))
    options = net.options().to_json() | {"strategy": "unnamed:Strategy"}
    plan = json.dumps({"options": options, "roster": {}, "masked": False})
    reply = site.answer({"verb": "Propose", "plan": plan, "ticket": 1}, "ab" * 8, net.version, "0")
    assert "uses the module 'unnamed'" in reply["detail"]
    assert "unnamed" not in sys.modules


def test_another_version_of_a_package_is_refused(net, spectra, monkeypatch):
    net.before = lambda *_: monkeypatch.setattr("spectra.__version__", "2.0", raising=False)
    assert "version '2.0' of spectra, and the server has ''" in run(net, "spectra")[1]


def test_a_pytorch_module_on_folders_equals_its_simulation(net, tmp_path, monkeypatch):
    pytest.importorskip("torch")
    (tmp_path / "small_network.py").write_text(NETWORK)
    monkeypatch.syspath_prepend(tmp_path)
    import small_network

    net.files, _ = write_signals(tmp_path / "signals", net.files)
    for name, file in net.files.items():
        net.files[name] = file.with_suffix("")
        shutil.unpack_archive(file, net.files[name], "zip")
    net.enrol()
    net.rule(packages=["small_network"])
    assert run(net, "small_network", "fedavg", rounds=3)[0] == "finished"
    operators = [small_network.operator(folder, 1.0) for folder in net.files.values()]
    x0 = small_network.start()
    expected = solve(operators, x0, FedAvg(fraction_train=1.0), rounds=3, engine="local")
    assert np.abs(expected.x - x0).max() > 1e-3
    np.testing.assert_allclose(solution(net.out), expected.x, atol=1e-6)
    np.save(net.files["b"] / "y.npy", np.zeros(50))
    assert "has changed since the run began" in net.resume(rounds=4)[1]


def test_a_strategy_of_ones_own_equals_its_simulation(net, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    options = net.enrol().options("own_strategy:FedDyn", parameters={"alpha": 0.5})
    assert "uses the module 'own_strategy'" in net.run(options)[1]
    net.rule(packages=["own_strategy"])
    assert net.run(options)[0] == "finished"
    expected = simulate(options, net.root / "simulated")
    np.testing.assert_allclose(solution(net.out), solution(expected), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("--package nowhere", "Cannot import nowhere"),
        ("--package spectra.__main__", "not the name of a public"),
        ("--package json", "needs a function start()"),
        ("--package spectra --l1 0.1", "--l1 is for tables"),
        ("--package spectra --set model.hidden=3", "--set model.hidden is for tables"),
        ("--package spectra", "must be a folder"),
        ("--strategy json:JSONDecoder", "not a subclass"),
        ("--strategy json:Nothing", "has no class 'Nothing'"),
    ],
)
def test_mistakes_are_named_before_anything_starts(tmp_path, monkeypatch, capsys, arguments, said):
    monkeypatch.syspath_prepend(EXAMPLE)
    assert here("deploy", "rehearse", "digits", *arguments.split(), "--out", tmp_path / "o") == 2
    assert said in capsys.readouterr().err


@pytest.mark.slow
def test_a_package_is_rehearsed_under_masks(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLE)
    monkeypatch.setenv("PYTHONPATH", str(EXAMPLE))
    _, expected = write_signals(tmp_path / "signals", "abc")
    options = ["--package", "spectra", "--secure", "--tol", 1e-10, "--out", tmp_path / "out"]
    assert here("deploy", "rehearse", tmp_path / "signals", *options) == 0
    assert "Answering under masks: a, b, c (150 rows in all)." in capsys.readouterr().err
    np.testing.assert_allclose(solution(tmp_path / "out"), expected, atol=1e-8)
    assert (tmp_path / "out" / "report.html").exists()
    assert here("predict", tmp_path / "out", tmp_path / "signals") == 2
    assert "only that package can predict" in capsys.readouterr().err
