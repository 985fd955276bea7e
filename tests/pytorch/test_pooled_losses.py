"""The clients' mean operator against PyTorch's loss of all rows in one batch."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from fedroot import solve
from fedroot.strategies import Scaffold

torch = pytest.importorskip("torch")
from torch import nn  # noqa: E402
from torch.nn import functional as F  # noqa: E402

from fedroot.pytorch import flatten, game_operators, load, loss_operators  # noqa: E402
from tests.pytorch.test_operators import CE, gradient, seeded  # noqa: E402, F401

pytestmark = pytest.mark.filterwarnings("error:This loss")
W = torch.tensor([1.0, 9.0, 0.5], dtype=torch.float64)
CUTS = [slice(0, 1), slice(1, 9), slice(9, 22), slice(22, 40)]


def each(output, y):
    return F.cross_entropy(output, y, reduction="none")


def rare_branch(output, y):
    loss = (each(output, y) ** 2).mean()
    if (y == 2).any():
        loss = loss + output[y == 2].square().mean()
    return loss


LOSSES = {
    "weights": nn.CrossEntropyLoss(weight=W),
    "smoothed weights": nn.CrossEntropyLoss(weight=W, label_smoothing=0.2),
    "ignored": nn.CrossEntropyLoss(ignore_index=0),
    "sum": nn.CrossEntropyLoss(reduction="sum", weight=W),
    "lambda": lambda output, y: 2 * F.nll_loss(output.log_softmax(1), y, W, ignore_index=2),
    "lambda sum": lambda output, y: F.cross_entropy(output, y, reduction="sum"),
    "dot": lambda output, y: each(output, y) @ W[y],
    "sum over len": lambda output, y: each(output, y).sum() / len(y),
    "sum times a share": lambda output, y: each(output, y).sum() * (1 / len(y)),
    "masked": lambda output, y: (each(output, y) * (y > 0)).sum() / (y > 0).sum().clamp(min=1e-30),
    "item": lambda output, y: (each(output, y) * W[y]).sum() / W[y].sum().item(),
    "normalised weights": lambda output, y: (each(output, y) * (W[y] / W[y].sum())).sum(),
    "selected": lambda output, y: each(output, y)[y > 0].mean(),
    "selected entries": lambda output, y: F.mse_loss(output[y > 0, 0], y[y > 0].double()),
    "weighted squares": lambda output, y: F.mse_loss(output[:, 0], y.double(), weight=W[y]),
    "three terms": lambda output, y: (
        (F.cross_entropy(output, y, W) + F.cross_entropy(output, y, ignore_index=1))
        + output.square().mean()
    ),
    "loop": lambda output, y: sum(CE(*row) for row in zip(output, y, strict=True)) / len(y),
    "probabilities": lambda output, y: F.cross_entropy(output, F.one_hot(y, 3).double(), W),
    "rare branch": rare_branch,
}


def sorted_rows():
    y = torch.tensor([0] * 15 + [1] * 24 + [2])
    return torch.randn(40, 4).double() + y[:, None], y


def check(operators, module, pooled):
    """G, the objective, and an epoch's minibatches all average to the pooled loss."""
    x, expected = flatten(module), gradient(module, pooled)
    assert_allclose(np.mean([G(x) for G in operators], axis=0), expected, atol=1e-10)
    assert np.mean([G.objective(x) for G in operators]) == pytest.approx(pooled.item(), rel=1e-10)
    assert np.mean([G.weight for G in operators]) == pytest.approx(1)
    for G in operators:
        parts = [part for part in np.split(np.arange(G.rows), [2, 7]) if len(part)]
        epoch = sum(len(part) / G.rows * G.batch(x, part) for part in parts)
        assert_allclose(epoch, G(x), atol=1e-10)


@pytest.mark.parametrize("name", LOSSES)
def test_clients_chunks_and_minibatches_add_up_to_the_pooled_loss(name):
    module, (X, y), loss = nn.Linear(4, 3).double(), sorted_rows(), LOSSES[name]
    datasets = [(X[cut], y[cut]) for cut in CUTS]
    operators = loss_operators(module, loss, datasets, chunk_size=5, l2=0.1, jacobian=False)
    check(operators, module, loss(module(X), y) + 0.05 * module.weight.square().sum())


@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_a_penalty_inside_the_loss_counts_once(reduction):
    def value(module, X, y):
        penalty = module.weight.abs().mean() + module.weight.square().sum() / 2
        return F.cross_entropy(module(X), y, W, reduction=reduction) + penalty

    module, (X, y) = nn.Linear(4, 3).double(), sorted_rows()
    datasets = [(X[cut], y[cut]) for cut in CUTS]
    operators = game_operators(module, value, datasets, minimise=["weight", "bias"], maximise=[])
    check(operators, module, value(module, X, y))


class Tagger(nn.Module):
    """Predicts each next token, and returns its own loss."""

    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(5, 5).double()

    def forward(self, tokens, labels):
        logits = self.table(tokens[:, :-1]).flatten(0, 1)
        return {"loss": F.cross_entropy(logits, labels[:, 1:].flatten())}


def test_a_modules_own_token_loss_is_pooled_by_tokens_and_survives_pickling():
    module, tokens = Tagger(), torch.randint(5, (40, 8))
    labels = tokens.masked_fill(torch.arange(8) >= 1 + torch.arange(40)[:, None] // 6, -100)
    datasets = [{"tokens": tokens[cut], "labels": labels[cut]} for cut in CUTS]
    operators = pickle.loads(pickle.dumps(loss_operators(module, None, datasets, chunk_size=6)))
    check(operators, module, module(tokens, labels)["loss"])


def test_an_ignored_label_in_one_late_row_is_noticed():
    module, X, y = nn.Linear(4, 3).double(), torch.randn(400, 4).double(), torch.randint(3, (400,))
    y[333] = -100
    operators = loss_operators(module, CE, [(X[:300], y[:300]), (X[300:], y[300:])])
    check(operators, module, CE(module(X), y))


def test_given_weights_multiply_each_clients_own_loss():
    module, (X, y), loss = nn.Linear(4, 3).double(), sorted_rows(), LOSSES["weights"]
    first, _ = loss_operators(
        module, loss, [(X[:20], y[:20]), (X, y)], weights=[3, 1], chunk_size=6
    )
    assert_allclose(first(flatten(module)), 3 * gradient(module, loss(module(X[:20]), y[:20])))


def test_a_summed_loss_with_noise_in_it_is_recognised():
    def loss(output, y):
        return F.cross_entropy(output + 0.1 * torch.randn_like(output), y, reduction="sum")

    module, (X, y) = nn.Linear(4, 3).double(), sorted_rows()
    [G] = loss_operators(module, loss, [(X, y)], chunk_size=10)
    assert G.objective(flatten(module)) == pytest.approx(loss(module(X), y).item(), rel=0.1)


def dice(output, y):
    chances = output[:, 0].sigmoid()
    return 1 - 2 * (chances * y).sum() / (chances.sum() + y.sum())


@pytest.mark.parametrize(
    "loss",
    [
        dice,
        lambda output, y: F.mse_loss(output[:, 0], y.double()).sqrt(),
        lambda output, y: F.cross_entropy(output @ output.T, torch.arange(len(y))),
    ],
)
def test_a_loss_that_ties_rows_together_warns_and_stays_as_written(loss):
    module, (X, y) = nn.Linear(4, 3).double(), sorted_rows()
    with pytest.warns(UserWarning, match="depends on the other rows") as caught:
        [G] = loss_operators(module, loss, [(X, y)])
    assert caught[0].filename == __file__ and G.jacobian is None
    expected = gradient(module, loss(module(X[10:30]), y[10:30]))
    assert_allclose(G.batch(flatten(module), np.arange(10, 30)), expected)


def test_a_mean_plus_a_sum_warns():
    def loss(output, y):
        return CE(output, y) + output.abs().sum()

    module, (X, y) = nn.Linear(4, 3).double(), sorted_rows()
    with pytest.warns(UserWarning, match="adds a sum over rows to a mean"):
        operators = loss_operators(module, loss, [(X[cut], y[cut]) for cut in CUTS])
    check(operators, module, loss(module(X), y))


@pytest.mark.parametrize("tracks", [True, False])
def test_batchnorm_and_dropout_do_not_hide_the_weights(tracks):
    norm = nn.BatchNorm1d(4, track_running_stats=tracks)
    module, (X, y) = nn.Sequential(norm, nn.Dropout(), nn.Linear(4, 3)).double(), sorted_rows()
    operators = loss_operators(module, LOSSES["weights"], [(X[:15], y[:15]), (X[15:], y[15:])])
    assert operators[0].weight == pytest.approx(2 * 15 / W[y].sum().item(), abs=0.01)


@pytest.mark.parametrize("strategy", [None, Scaffold(fraction_train=1, batch_size=40)])
def test_class_weights_reach_scikit_learns_answer(strategy):
    y = np.repeat([0, 1], [100, 20])
    X, module = (
        np.random.default_rng(0).normal(size=(120, 2)) + y[:, None],
        nn.Linear(2, 2).double(),
    )
    datasets = [(X[rows], y[rows]) for rows in np.array_split(np.arange(120), 4)]
    operators = loss_operators(module, nn.CrossEntropyLoss(weight=W[:2]), datasets)
    load(module, solve(operators, flatten(module), strategy, rounds=150, tol=1e-5, engine="local"))
    pooled = LogisticRegression(C=np.inf, class_weight={0: 1, 1: 9}, tol=1e-10).fit(X, y)
    assert module.bias.diff().item() == pytest.approx(pooled.intercept_[0], abs=1e-3)
