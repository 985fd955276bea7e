"""A module's operator against PyTorch itself, and against the built-in operators."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

from fedroot import InputError
from fedroot.problems import Affine, Softmax

torch = pytest.importorskip("torch")
from torch import nn  # noqa: E402
from torch.utils.data import Subset, TensorDataset  # noqa: E402

from fedroot.pytorch import flatten, game_operators, load, loss_operators  # noqa: E402

CE = nn.CrossEntropyLoss()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def rows(count=20, features=4):
    return torch.randn(count, features), torch.randint(3, (count,))


def gradient(module, value):
    parameters = [p for p in module.parameters() if p.requires_grad]
    parts = torch.autograd.grad(value, parameters, allow_unused=True, materialize_grads=True)
    return torch.cat([part.to_dense().ravel() for part in parts]).numpy()


def noisy_network():
    return nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(0.5), nn.Linear(8, 3))


class Awkward(nn.Module):
    """Tied, frozen, unused and sparse parameters, a recurrent layer, and two inputs."""

    def __init__(self):
        super().__init__()
        self.embed, self.out = nn.Embedding(3, 4), nn.Linear(4, 3)
        self.out.weight = self.embed.weight
        self.sparse = nn.Embedding(3, 4, sparse=True)
        self.frozen = nn.Linear(4, 4).requires_grad_(False)
        self.unused = nn.Parameter(torch.tensor(1.0))
        self.rnn = nn.LSTM(4, 4, 2, batch_first=True, dropout=0.5)

    def forward(self, tokens, X):
        states, _ = self.rnn(self.embed(tokens) + self.sparse(tokens))
        return self.out(self.frozen(states[:, -1] + X.relu_()))


def test_a_linear_module_is_the_softmax_operator():
    X, y = rows()
    module = nn.Linear(4, 3).double()
    [G] = loss_operators(module, CE, [(X, y)], l2=0.1, weights=[1.5], chunk_size=7)
    reference = Softmax(X.numpy(), y.numpy(), classes=3, l2=0.1, weight=1.5)
    order = np.column_stack([np.arange(12).reshape(3, 4), [12, 13, 14]]).ravel()
    x, some = flatten(module), np.array([3, 1, 4])
    assert_allclose(G(x)[order], reference(x[order]), atol=1e-14)
    assert_allclose(G.batch(x, some)[order], reference.batch(x[order], some), atol=1e-14)
    assert G.objective(x) == pytest.approx(reference.objective(x[order]), rel=1e-14)
    y = x
    for _ in range(30):
        y = G.resolvent_from(x, 2.0, y)
    assert_allclose(y[order], reference.resolvent(x[order], 2.0), atol=1e-10)


def test_the_mean_operator_of_unequal_clients_is_the_pooled_gradient():
    module, (X, y) = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 3)), rows()
    operators = loss_operators(module, CE, [(X[:1], y[:1]), (X[1:], y[1:])])
    values = [G(flatten(module)) for G in operators]
    assert values[0].dtype == operators[0].dtype == np.float32
    assert_allclose(np.mean(values, axis=0), gradient(module, CE(module(X), y)), atol=1e-6)


def test_tied_frozen_unused_and_sparse_parameters():
    module, (X, y), tokens = Awkward(), rows(), torch.randint(3, (20, 5))
    before = X.clone()
    [G] = loss_operators(module, CE, [(tokens, X, y)])
    G, x = pickle.loads(pickle.dumps(G)), flatten(module) + 0.1
    assert x.size == 12 + 3 + 12 + 1 + 2 * 160
    frozen = module.frozen.weight.clone()
    load(module.eval(), x)
    assert_allclose(G(x), gradient(module, CE(module(tokens, X.clone()), y)), atol=1e-6)
    assert module.out.weight is module.embed.weight and module.frozen.weight.equal(frozen)
    assert X.equal(before)


def test_every_kind_of_data_gives_the_same_operator():
    module, (X, y) = nn.Linear(4, 3), rows()
    padded = TensorDataset(torch.cat([X * 0, X]), torch.cat([y, y]))
    kinds = [
        [X, y],
        (X.double().numpy(), y.numpy().astype(np.uint8)),
        (X.tolist(), y.tolist()),
        (csr_array(X.numpy()), y.int()),
        TensorDataset(X, y),
        Subset(padded, range(20, 40)),
        [(row.double().numpy(), int(label)) for row, label in zip(X, y, strict=True)],
    ]
    expected = gradient(module, CE(module(X), y))
    for G in loss_operators(module, CE, kinds):
        assert_allclose(G(flatten(module)), expected, atol=1e-6)


def test_results_depend_on_the_arguments_alone():
    module = noisy_network()
    G, other = loss_operators(module, CE, [rows(), rows()])
    fresh, x, some = pickle.loads(pickle.dumps(G)), flatten(module), np.arange(10)
    before, stream = copy.deepcopy(module.state_dict()), torch.get_rng_state()
    calls = [
        lambda G: G(x),
        lambda G: G.batch(x, some),
        lambda G: G.resolvent(x, 1.0),
        lambda G: G.buffers(x)["1.running_var"],
    ]
    expected = [call(fresh) for call in calls]
    assert torch.get_rng_state().equal(stream)
    for call, value in list(zip(calls, expected, strict=True))[::-1]:
        other.resolvent(2 * x, 3.0), other.buffers(2 * x), torch.rand(3)
        with torch.inference_mode():
            assert_array_equal(call(G), value)
    assert all(value.equal(module.state_dict()[key]) for key, value in before.items())


@pytest.mark.parametrize("scored_last", [False, True])
def test_dropout_is_on_in_minibatches_only(scored_last):
    module, (X, y) = noisy_network().train(not scored_last), rows()
    [G] = loss_operators(module, CE, [(X, y)])
    x = flatten(module)
    module.train()[2].eval()
    assert_allclose(G(x), gradient(module, CE(module(X), y)), atol=1e-6)
    assert np.abs(G.batch(x, np.arange(20)) - G(x)).max() > 1e-2


def test_batchnorm_takes_a_client_with_one_row():
    module = noisy_network()
    [G] = loss_operators(module, CE, [(data := rows(1))])
    expected = gradient(module, CE(module.eval()(data[0]), data[1]))
    assert_allclose(G(flatten(module)), expected, atol=1e-6)


def test_the_resolvent_shortens_a_step_that_does_harm():
    module, (X, _) = nn.Linear(4, 1, bias=False), rows()
    nn.init.zeros_(module.weight)  # This loss is nearly flat there, and steep further out.
    quartic = lambda output, target: (output**4 + 0.5 * output**2).mean()  # noqa: E731
    [G] = loss_operators(module, quartic, [(X, X)], resolvent_epochs=50)
    v = np.full(4, 0.5, np.float32)
    y = G.resolvent(v, 1.0)
    assert np.linalg.norm(y + G(y) - v) < 0.01 * np.linalg.norm(G(v))


def players():
    return nn.ModuleDict({"u": nn.Linear(2, 1, bias=False), "v": nn.Linear(2, 1, bias=False)})


def bilinear(module, a, b):
    return (module["u"](a) * module["v"](b)).mean()


def test_a_game_is_its_affine_operator():
    module, (a, b) = players().double(), torch.randn(2, 10, 2).double()
    [G] = game_operators(module, bilinear, [(a, b)], minimise="u", maximise=["v.weight"])
    H, zero = (a.T @ b).numpy() / 10, np.zeros((2, 2))
    reference = Affine(np.block([[zero, H], [-H.T, zero]]), np.zeros(4))
    x = y = flatten(module)
    assert_allclose(G(x), reference(x), atol=1e-14)
    assert not G.symmetric and G.objective is None
    for _ in range(30):
        y = G.resolvent_from(x, 5.0, y)
    assert_allclose(y, reference.resolvent(x, 5.0), atol=1e-8)


def build(module=None, loss=CE, datasets=None, **options):
    datasets = [rows()] if datasets is None else datasets
    return loss_operators(nn.Linear(4, 3) if module is None else module, loss, datasets, **options)


def play(**names):
    return game_operators(players(), bilinear, [rows()], **names)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: build(module=len), "torch.nn.Module"),
        (lambda: build(nn.Linear(4, 3).requires_grad_(False)), "no trainable"),
        (lambda: build(nn.LazyLinear(3)), "Call the module once"),
        (lambda: build(loss=nn.MSELoss), r"MSELoss\(\)"),
        (lambda: build(loss=nn.MSELoss(reduction="none")), "mean"),
        (lambda: build(datasets=[]), "one .* for each client"),
        (lambda: build(datasets=TensorDataset(*rows())), "for each client"),
        (lambda: build(datasets=rows()), "Client 0: .*target"),
        (lambda: build(datasets=[rows(), rows(0)]), "Client 1: it has no rows"),
        (lambda: build(datasets=[(rows(3)[0], rows(4)[1])]), r"rows: \[3, 4\]"),
        (lambda: build(datasets=[(rows(2)[0], ["a", "b"])]), "numbers"),
        (lambda: build(weights=[1, 1]), "2 entries for 1"),
        (lambda: build(device="abacus"), "abacus"),
        (lambda: build(device="cuda:99"), "cuda:99"),
        (lambda: build(resolvent_lr=0), "resolvent_lr"),
        (lambda: build(batch_size=8), "no option 'batch_size'"),
        (lambda: build(loss=lambda output, y: output)[0](np.zeros(15)), r"not \(20, 3\)"),
        (
            lambda: build(loss=lambda *_: CE(torch.ones(2), torch.ones(2)))[0](np.zeros(15)),
            "passed to it",
        ),
        (lambda: build()[0](np.zeros(3)), "flatten"),
        (lambda: play(minimise="u", maximise="w"), "parts are: u, v"),
        (lambda: play(minimise="u", maximise=[]), "v.weight is in neither"),
        (lambda: play(minimise=["u", "v"], maximise="v"), "v.weight is in both"),
        (lambda: load(nn.Linear(4, 3), np.zeros(3)), "15 trainable"),
        (lambda: load(nn.Linear(4, 3), np.zeros(15), {"mean": [0]}), "no buffer mean"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


@pytest.mark.parametrize("loss", [nn.MSELoss(), nn.functional.mse_loss])
def test_a_vector_target_is_not_broadcast_against_a_column(loss):
    (X, y), module = rows(), nn.Linear(4, 1)
    [G], x = loss_operators(module, loss, [(X, y)]), flatten(module)
    A = np.c_[X.numpy(), np.ones(len(X))]
    assert_allclose(G(x), 2 * A.T @ (A @ x - y.numpy()) / len(A), atol=1e-5)
    wide = nn.Linear(4, 20)
    with pytest.raises(InputError, match="entry by entry"):
        loss_operators(wide, loss, [(X, y)])[0](flatten(wide))
