"""Optimisers, schedulers and clipping, against plain PyTorch and against pooled minima."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from ray import cloudpickle
from sklearn.linear_model import Ridge

from fedroot import FedrootError, InputError
from fedroot.resolvents import L1
from fedroot.strategies import AcFedDR, FedAvg, FedDR, FedOG, FedProx, Scaffold

torch = pytest.importorskip("torch")
from torch import nn, optim  # noqa: E402
from torch.optim import lr_scheduler  # noqa: E402
from torch.utils.data import DataLoader, TensorDataset  # noqa: E402

from fedroot.pytorch import flatten, load, loss_operators  # noqa: E402
from tests.pytorch.test_operators import CE, rows, seeded  # noqa: E402, F401
from tests.pytorch.test_training import run  # noqa: E402


def momentum(parameters):
    return optim.SGD(parameters, lr=0.02, momentum=0.9, weight_decay=0.1)


def two_groups(parameters):
    groups = [
        {"params": parameters[:2], "weight_decay": 0.1},
        {"params": parameters[2:], "lr": 0.2},
    ]
    return optim.SGD(groups, lr=0.05, momentum=0.5, nesterov=True)


RECIPES = {
    "momentum": {"optimizer": momentum},
    "groups": {"optimizer": two_groups, "scheduler": lambda o: lr_scheduler.StepLR(o, 2, 0.5)},
    "nesterov": {"optimizer": lambda p: optim.SGD(p, 0.02, momentum=0.8, nesterov=True)},
    "adamw": {"optimizer": lambda p: optim.AdamW(p, 0.01, weight_decay=0.3), "max_grad_norm": 0.2},
    "one cycle": {
        "optimizer": momentum,
        "scheduler": lambda o: lr_scheduler.OneCycleLR(o, 0.3, total_steps=5),
    },
    "warm-up from zero": {
        "optimizer": lambda p: optim.RMSprop(p, 0.01, weight_decay=0.1),
        "scheduler": lambda o: lr_scheduler.LambdaLR(o, lambda k: k / 2),
    },
    "lbfgs": {"optimizer": lambda p: optim.LBFGS(p, 0.1, max_iter=2)},
}


def by_hand(module, loss, datasets, rounds, optimizer, scheduler=None, max_grad_norm=np.inf):
    """FedAvg as a PyTorch user writes it, with the optimiser's memory cleared for each client."""
    local = copy.deepcopy(module)
    made = optimizer(list(local.parameters()))
    schedule = scheduler and scheduler(made)
    for k in range(1, rounds + 1):
        ends = []
        for client, (X, y) in enumerate(datasets):
            local.load_state_dict(module.state_dict())
            made.state.clear()
            for batch in np.random.default_rng([0, k, client]).permutation(20).reshape(4, 5):

                def closure(X=X[batch], y=y[batch]):
                    made.zero_grad()
                    (value := loss(local(X), y)).backward()
                    nn.utils.clip_grad_norm_(local.parameters(), max_grad_norm)
                    return value.detach()

                made.step(closure)
            ends.append(flatten(local))
        load(module, np.mean(ends, axis=0))
        if schedule:
            schedule.step()
    return flatten(module)


@pytest.mark.parametrize(
    ("name", "reduction"),
    [*((name, "mean") for name in RECIPES), ("nesterov", "sum"), ("adamw", "sum")],
)
def test_fedavg_equals_the_loop_that_a_user_would_write(name, reduction):
    module = nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 3)).double()
    datasets = [(X.double(), y) for X, y in (rows(), rows())]
    loss = nn.CrossEntropyLoss(reduction=reduction)
    operators = loss_operators(module, loss, datasets, **RECIPES[name])
    operators = cloudpickle.loads(cloudpickle.dumps(operators))
    for _ in range(2):  # A second run starts the schedule again.
        result = run(operators, module, FedAvg(epochs=1, batch_size=5, fraction_train=1), 4)
    assert_allclose(result.x, by_hand(module, loss, datasets, 4, **RECIPES[name]), atol=1e-9)


def unlike_clients():
    """Regression on clients of unequal sizes, whose own minima lie far apart."""
    random = np.random.default_rng(0)
    inputs = [random.normal(shift, 1, (size, 2)) for shift, size in ((-1, 8), (0, 16), (1, 30))]
    return [(X, X @ random.normal(size=2) + random.normal()) for X in inputs]


@pytest.mark.parametrize("clipping", [None, 0.5])
@pytest.mark.parametrize(
    "strategy",
    [
        Scaffold(epochs=4, fraction_train=0.7),
        AcFedDR(beta=0.5, fraction_train=1),
        FedDR(beta=0.5, fraction_train=1),
    ],
    ids=lambda strategy: strategy.name,
)
def test_the_root_is_the_pooled_minimum_with_weight_decay_as_a_penalty(strategy, clipping):
    module, datasets = nn.Linear(2, 1, bias=False).double(), unlike_clients()
    operators = loss_operators(
        module, nn.MSELoss(), datasets, optimizer=momentum, max_grad_norm=clipping
    )
    X, y = map(np.concatenate, zip(*datasets, strict=True))
    pooled = Ridge(alpha=0.1 * len(y) / 2, fit_intercept=False).fit(X, y).coef_
    assert_allclose(
        run(operators, module, strategy, 150, tol=1e-6, score_every=5).x, pooled, atol=1e-5
    )


def test_weight_decay_beside_a_summed_loss_warns():
    with pytest.warns(UserWarning, match="against the sum over all rows"):
        loss = nn.CrossEntropyLoss(reduction="sum")
        loss_operators(nn.Linear(4, 3), loss, [rows()], optimizer=momentum)


def test_a_strategy_without_local_steps_says_that_it_leaves_the_optimiser_out():
    module = nn.Linear(4, 3)
    with pytest.warns(UserWarning, match="FedOG takes no local steps"):
        run(loss_operators(module, CE, [rows()], optimizer=momentum), module, FedOG(lam=0.1), 1)


def test_scaffold_corrects_adam_too():
    module, datasets = nn.Linear(2, 1, bias=False).double(), unlike_clients()
    operators = loss_operators(
        module,
        nn.MSELoss(),
        datasets,
        optimizer=lambda parameters: optim.Adam(parameters, 0.05),
        scheduler=lambda optimizer: lr_scheduler.ExponentialLR(optimizer, 0.93),
    )
    pooled = np.linalg.lstsq(*map(np.concatenate, zip(*datasets, strict=True)))[0]
    corrected, drifting = (
        np.abs(run(operators, module, kind(epochs=2, fraction_train=1), 80).x - pooled).max()
        for kind in (Scaffold, FedAvg)
    )
    assert corrected < 0.005 < 0.05 < drifting


@pytest.mark.parametrize("nesterov", [False, True])
def test_momentum_gives_a_client_with_more_steps_no_more_say(nesterov):
    """With constant gradients, a round must go along their mean over all rows."""
    module = nn.Linear(2, 1, bias=False).double()
    datasets = [(np.tile(np.eye(2)[i], (size, 1)), np.ones(size)) for i, size in enumerate((4, 20))]
    operators = loss_operators(
        module,
        lambda output, y: output.mean(),
        datasets,
        optimizer=lambda p: optim.SGD(p, 0.1, momentum=0.9, nesterov=nesterov),
    )
    move = run(operators, module, FedAvg(epochs=1, batch_size=2, fraction_train=1), 1).x
    move -= flatten(module)
    assert move[1] / move[0] == pytest.approx(5)


def test_the_optimiser_and_the_loaders_set_what_the_strategy_leaves_open():
    module = nn.Linear(4, 3)
    loaders = [DataLoader(TensorDataset(*rows()), batch_size=size) for size in (7, 7, 9)]
    operators = loss_operators(module, CE, loaders, optimizer=momentum)
    used = run(operators[:2], module, FedAvg(), 3).parameters
    assert (used["lr"], used["batch_size"]) == (0.02, 7)
    with pytest.warns(UserWarning, match="strategy's lr takes the place"):
        assert run(operators[:2], module, FedAvg(lr=0.5), 1).parameters["lr"] == 0.5
    with pytest.raises(InputError, match="do not all have the same batch_size"):
        run(operators, module, FedAvg(), 1)


@pytest.mark.parametrize(
    ("options", "strategy", "cause"),
    [
        ({"optimizer": optim.AdamW}, AcFedDR(), "no part of any loss"),
        (RECIPES["one cycle"], FedDR(), "scheduler has nothing to set"),
        ({"optimizer": optim.Adam}, FedProx(), "Give one"),
        ({"optimizer": momentum}, Scaffold(resolvent=L1(0.1)), "length of the local steps"),
        ({"scheduler": lr_scheduler.ConstantLR}, FedAvg(), "needs an optimizer"),
        ({"optimizer": momentum, "scheduler": lr_scheduler.ReduceLROnPlateau}, FedAvg(), "pooled"),
        ({"optimizer": momentum, "scheduler": lambda k: 0.5}, FedAvg(), "use LambdaLR"),
        ({"optimizer": lambda p: optim.SGD(p[:1])}, FedAvg(), "all the parameters"),
    ],
)
def test_what_has_no_meaning_is_refused(options, strategy, cause):
    module = nn.Linear(4, 3)
    with pytest.raises(FedrootError, match=cause):
        run(loss_operators(module, CE, [rows()], **options), module, strategy, 2)
