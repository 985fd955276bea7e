"""Jacobians of small modules, and when `Auto` may use them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from fedroot import solve
from tests.problems.cases import differences

torch = pytest.importorskip("torch")
from torch import nn  # noqa: E402

from fedroot.pytorch import flatten, game_operators, load, loss_operators  # noqa: E402
from tests.pytorch.test_operators import CE, bilinear, players, rows, seeded  # noqa: E402, F401


def test_the_jacobian_is_the_derivative_of_the_operator():
    layers = nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Tanh(), nn.Linear(3, 3)
    module, loss = nn.Sequential(*layers).double(), nn.CrossEntropyLoss(torch.rand(3))
    module.unused = nn.Parameter(torch.ones(2).double())
    G, _ = loss_operators(module, loss, [rows(), rows(7)], l2=0.1, chunk_size=12, jacobian=True)
    assert_allclose(G.jacobian(flatten(module)), differences(G, flatten(module)), atol=1e-7)
    assert not G.monotone


def test_auto_solves_a_float32_logistic_regression_in_a_few_rounds():
    module, X = nn.Linear(4, 1), torch.randn(200, 4)
    y = (X[:, 0] + torch.randn(200)).sort().values.gt(0.5).float()
    datasets = list(zip(X.chunk(5), y.chunk(5), strict=True))
    operators = loss_operators(module, nn.BCEWithLogitsLoss(), datasets, l2=0.01)
    result = solve(operators, flatten(module), rounds=40, tol=1e-5, engine="local")
    assert (result.strategy, result.status) == ("newton", "converged")
    load(module, result)
    pooled = LogisticRegression(C=0.5, tol=1e-10).fit(X.double(), y)
    assert_allclose(module.weight.detach(), pooled.coef_, atol=1e-4)


def test_auto_solves_a_convex_concave_game_by_newton():
    module, datasets = players().double(), [tuple(torch.randn(2, 10, 2)) for _ in range(3)]
    operators = game_operators(module, bilinear, datasets, minimise="u", maximise="v")
    x = flatten(module)
    assert_allclose(operators[0].jacobian(x), differences(operators[0], x), atol=1e-8)
    result = solve(operators, x, rounds=20, tol=1e-9, engine="local")
    assert result.strategy == "newton" and np.abs(result.x).max() < 1e-7


@pytest.mark.parametrize(
    ("layers", "loss", "options"),
    [
        ([nn.Linear(4, 5), nn.ReLU(), nn.Linear(5, 1)], nn.MSELoss(), {}),
        ([nn.Linear(4, 1), nn.Linear(1, 1)], nn.MSELoss(), {"l2": 100}),
        ([nn.Linear(4, 1), nn.Sigmoid()], nn.MSELoss(), {}),
        ([nn.Linear(4, 1), nn.ReLU()], nn.MSELoss(), {}),
        ([nn.Dropout(), nn.Linear(4, 1)], nn.MSELoss(), {}),
        ([nn.Linear(4, 1)], nn.L1Loss(), {}),
        ([nn.Linear(4, 1)], nn.MSELoss(), {"jacobian": False}),
        ([nn.Linear(4, 1)], nn.MSELoss(), {"max_grad_norm": 1}),
    ],
)
def test_auto_keeps_to_scaffold_where_newton_is_not_sound(layers, loss, options):
    module, (X, y) = nn.Sequential(*layers), rows()
    operators = loss_operators(module, loss, [(X, y / 2)], **options)
    assert solve(operators, flatten(module), rounds=0, engine="local").strategy == "scaffold"
