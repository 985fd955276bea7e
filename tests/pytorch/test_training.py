"""Whole runs with modules."""

import copy
import gzip
import runpy

import numpy as np
import pytest
from flwr.serverapp import strategy as flower
from numpy.testing import assert_allclose

from fedroot import OperatorError, solve
from fedroot.strategies import AcFedDR, FedAvg, FedOG, FedProx, FlowerStrategy, Scaffold
from tests.conftest import ROOT

torch = pytest.importorskip("torch")
from torch import nn  # noqa: E402

from fedroot.pytorch import flatten, game_operators, load, loss_operators  # noqa: E402
from tests.pytorch.test_operators import CE, noisy_network, rows, seeded  # noqa: E402, F401


def run(operators, module, strategy, rounds, **options):
    options = {"engine": "local", "score_every": rounds} | options
    return solve(operators, flatten(module), strategy, rounds=rounds, **options)


def test_fedavg_equals_a_loop_over_torch_sgd():
    module, datasets = nn.Sequential(nn.Linear(4, 6), nn.ReLU(), nn.Linear(6, 3)), [rows(), rows()]
    strategy = FedAvg(lr=0.1, epochs=2, batch_size=5, fraction_train=1)
    result = run(loss_operators(module, CE, datasets), module, strategy, 3)
    for k in 1, 2, 3:
        ends = []
        for client, (X, y) in enumerate(datasets):
            local, random = copy.deepcopy(module), np.random.default_rng([0, k, client])
            optimiser = torch.optim.SGD(local.parameters(), lr=0.1)
            for batch in np.vstack([random.permutation(20).reshape(4, 5) for _ in range(2)]):
                optimiser.zero_grad()
                CE(local(X[batch]), y[batch]).backward()
                optimiser.step()
            ends.append(nn.utils.parameters_to_vector(local.parameters()).detach())
        nn.utils.vector_to_parameters(sum(ends) / 2, module.parameters())
    assert_allclose(result.x, flatten(module), atol=1e-6)


@pytest.mark.parametrize("kind", [FedAvg, FedProx, Scaffold])
def test_the_in_place_loop_equals_the_general_one(kind):
    module = nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 3)).double()
    operators = loss_operators(module, CE, [rows(7), rows(20)], l2=0.1)
    fast = run(operators, module, kind(lr=0.1, batch_size=8, fraction_train=1), 3)
    for G in operators:
        G._descend = None
    general = run(operators, module, kind(lr=0.1, batch_size=8, fraction_train=1), 3)
    assert_allclose(fast.x, general.x, atol=1e-13)


def test_the_wire_carries_float32():
    module = nn.Linear(400, 3)
    operators = loss_operators(module, CE, [rows(5, 400)])
    before, after = run(operators, module, FedAvg(lr=0.01), 2).history[-2:]
    for column in "bytes_up", "bytes_down":
        assert 4 * 1203 < after[column] - before[column] < 5 * 1203


def test_buffers_are_averaged_by_rows_and_frozen_ones_stay_put():
    module = nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 3), nn.BatchNorm1d(3))
    module[2].requires_grad_(False).eval().running_mean.fill_(0.3)
    module.register_buffer("constant", torch.rand(50))
    module.register_buffer("mask", torch.tensor([0, -torch.inf]))
    module[0].running_mean.fill_(9), module[0].num_batches_tracked.fill_(100)
    before = copy.deepcopy(module.state_dict())
    datasets = [(X + shift, y) for shift, (X, y) in enumerate([rows(6), rows(23)])]
    result = run(loss_operators(module, CE, datasets), module, FedAvg(lr=0.1), 2)
    load(module, result)
    (first, _), (second, _) = datasets
    assert_allclose(module[0].running_mean, torch.cat([first, second]).mean(0), atol=1e-6)
    assert_allclose(module[0].running_var, (6 * first.var(0) + 23 * second.var(0)) / 29, rtol=1e-5)
    changed = {key for key, value in module.state_dict().items() if not value.equal(before[key])}
    assert changed == {
        *("0.running_mean", "0.running_var"),
        *("0.weight", "0.bias", "1.weight", "1.bias"),
    }


@pytest.mark.slow
def test_ray_agrees_with_local_under_dropout_and_batchnorm():
    module = noisy_network()
    operators = loss_operators(module, CE, [rows(), rows(30), rows(9)])
    strategy = Scaffold(batch_size=8, fraction_train=0.7)
    there, here = (run(operators, module, strategy, 4, engine=name) for name in ("ray", "local"))
    assert np.abs(here.x - flatten(module)).max() > 0.01
    assert_allclose(there.x, here.x, atol=1e-5)
    assert_allclose(there.buffers["1.running_var"], here.buffers["1.running_var"], atol=1e-5)


class Adapted(nn.Module):
    """A frozen layer with a trained correction of rank 2, as in LoRA."""

    def __init__(self):
        super().__init__()
        self.base = nn.Linear(4, 3).requires_grad_(False)
        self.down, self.up = nn.Linear(4, 2, bias=False), nn.Linear(2, 3, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, X):
        return self.base(X) + self.up(self.down(X))


@pytest.mark.slow
def test_a_flower_strategy_trains_an_adapter_on_ray():
    module, datasets = Adapted(), [rows(), rows(), rows()]
    operators, base = loss_operators(module, CE, datasets), module.base.weight.clone()
    settings = {"lr": 0.2, "epochs": 2, "batch_size": 5}
    flowers = FlowerStrategy(flower.FedAvg(fraction_evaluate=0), **settings)
    there = run(operators, module, flowers, 4, engine="ray")
    ours = run(operators, module, FedAvg(fraction_train=1, **settings), 4)
    assert there.x.size == 4 * 2 + 2 * 3
    assert_allclose(there.x, ours.x, atol=1e-5)
    load(module, there)
    assert module.base.weight.equal(base) and module.up.weight.abs().max() > 0.01


@pytest.mark.parametrize("kind", [AcFedDR, FedOG, Scaffold])
def test_a_two_player_loss_reaches_its_saddle_point(kind):
    """L = (u − a)²/2 + uv − v²/2 has its saddle point at u = v = mean(a)/2."""

    def value(module, a):
        u, v = module["u"], module["v"]
        return ((u - a) ** 2 / 2 + u * v - v**2 / 2).mean()

    module = nn.ParameterDict({"u": torch.zeros(1), "v": torch.zeros(1)})
    datasets = [torch.tensor([1.0]), torch.tensor([2.0, 3.0, 10.0])]
    operators = game_operators(module, value, datasets, minimise="u", maximise="v")
    result = run(operators, module, kind(fraction_train=1), 200, tol=1e-4, score_every=1)
    assert_allclose(result.x, [2, 2], atol=1e-3)


def test_a_step_that_blows_up_is_a_divergence_and_a_bad_row_is_an_error():
    module, (X, _) = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4)), rows(200)
    result = run(loss_operators(module, nn.MSELoss(), [(X, X)]), module, FedAvg(lr=30.0), 5)
    assert result.status == "diverged" and "Lower lr" in result.message
    operators = loss_operators(module, nn.MSELoss(), [(X, X), (X * torch.nan, X)])
    with pytest.raises(OperatorError, match=r"round 0.*client 1 .*NaN"):
        run(operators, module, FedAvg(lr=0.1), 5)


def example(monkeypatch, *arguments):
    monkeypatch.setattr("sys.argv", ["network.py", *map(str, arguments)])
    return runpy.run_path(str(ROOT / "examples" / "network.py"), run_name="__main__")


def test_the_example_learns_digits_split_by_label(monkeypatch, tmp_path):
    monkeypatch.setenv("FEDROOT_DATA", str(tmp_path))
    names = example(monkeypatch, "--rounds", 25)
    assert names["name"] == "digits" and max(len(set(y)) for _, y in names["datasets"]) == 2
    assert min(names["accuracies"].values()) > 0.3  # No one client could get above 0.2.


def test_the_example_reads_mnist_packed_or_not(monkeypatch, tmp_path, real_data):
    for path in (real_data / "mnist").iterdir():
        (tmp_path / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
        (tmp_path / path.name).symlink_to(path)
    names = example(monkeypatch, tmp_path, "--rounds", 2, "--strategies", "fedavg", "--even")
    assert names["X"].shape == (10_000, 784) and names["accuracies"]["fedavg"] > 0.75


def test_evaluate_and_a_callback_get_the_buffers_of_their_round():
    module, datasets = noisy_network(), [rows(), rows(30)]
    operators, strategy = loss_operators(module, CE, datasets), FedAvg(lr=0.1, fraction_train=1)
    scratch, kept = copy.deepcopy(module), []

    def evaluate(x):
        load(scratch, x)
        return {"variance": scratch[1].running_var[0]}

    hooks = {"evaluate": evaluate, "callback": lambda row, x: kept.append(x.copy())}
    watched = run(operators, module, strategy, 3, score_every=1, **hooks)
    for k in 1, 2, 3:
        alone = run(operators, module, strategy, k)
        assert watched.history[k]["variance"] == pytest.approx(alone.buffers["1.running_var"][0])
        assert_allclose(kept[k].buffers["1.running_mean"], alone.buffers["1.running_mean"])
    assert watched.history[-1]["bytes_up"] == alone.history[-1]["bytes_up"]
    assert type(2 * kept[0]) is np.ndarray


def test_buffers_that_nobody_reads_are_not_computed():
    def G(x):
        return x

    G.buffers = lambda x: asked.append(x) or {"mean": x}
    asked = []
    solve([G], [1.0], FedAvg(lr=0.1), rounds=3, engine="local", callback=lambda row, x: x.sum())
    assert len(asked) == 1  # For the result.


def test_a_module_may_change_its_minibatch_in_place():
    class Shifted(nn.Linear):
        def forward(self, X):
            X += self.weight[0]
            return super().forward(X)

    module, (X, y) = Shifted(4, 3), rows()
    strategy = FedAvg(lr=0.1, batch_size=5)
    gathered, one_by_one = (
        run(loss_operators(module, CE, [data]), module, strategy, 2).x
        for data in ((X, y), list(zip(X, y, strict=True)))
    )
    assert_allclose(gathered, one_by_one, atol=1e-6)
