"""A small convolutional network with BatchNorm, trained with momentum on a skewed split.

    python examples/cnn.py [IMAGES] [--rounds N]

It needs the extra `torch`. IMAGES is an IDX file of MNIST's images (LeCun, Cortes and Burges), with
the labels' file beside it. Without it, scikit-learn's digits are used.
"""

import argparse
import math
from functools import partial

import numpy as np
import torch
from torch import nn

from fedroot import pytorch, solve
from fedroot.data import partition, read
from fedroot.strategies import FedAvg

CLIENTS, FRACTION, BATCH_SIZE = 20, 0.25, 16
LR = 0.01

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("images", nargs="?", default="digits")
parser.add_argument("--rows", type=int, help="how many rows the clients share; by default 40%%")
parser.add_argument("--rounds", type=int, default=32)
parser.add_argument("--seed", type=int, default=0)


def block(inputs, outputs, size):
    convolution = nn.Conv2d(inputs, outputs, size, stride=2, padding=size // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU())


class Task:
    def __init__(self, options):
        data = read(options.images, scale="none")
        X, y, side = data.X, data.y.astype(np.int64), math.isqrt(data.X.shape[1])
        X = torch.tensor(X / X.max(), dtype=torch.float32).reshape(-1, 1, side, side)
        order = np.random.default_rng(options.seed).permutation(len(y))
        train, test = np.split(order, [options.rows or len(y) * 2 // 5])
        if not len(test):
            parser.error(f"there are only {len(y)} rows. Lower --rows.")
        parts = partition(y[train], CLIENTS, "dirichlet:0.5", seed=options.seed)
        self.datasets = [(X[train[part]], y[train[part]]) for part in parts]
        self.held_out = X[test], y[test]

        torch.manual_seed(options.seed)
        head = nn.Linear(16 * math.ceil(side / 4) ** 2, 10)
        self.module = nn.Sequential(block(1, 8, 5), block(8, 16, 3), nn.Flatten(), head)
        self.x0 = pytorch.flatten(self.module)

    def operators(self, lr, **options):
        optimizer = partial(torch.optim.SGD, lr=lr, momentum=0.9) if lr else None
        loss = nn.CrossEntropyLoss()
        return pytorch.loss_operators(
            self.module, loss, self.datasets, l2=5e-4, optimizer=optimizer, **options
        )

    @torch.no_grad()
    def correct(self, result):
        """For each held-out row, whether it is right. `load` sets BatchNorm's statistics too."""
        pytorch.load(self.module, result)
        X, y = self.held_out
        return self.module.eval()(X).argmax(dim=1).numpy() == y


if __name__ == "__main__":
    options = parser.parse_args()
    task = Task(options)
    strategy = FedAvg(epochs=1, batch_size=BATCH_SIZE, fraction_train=FRACTION, seed=options.seed)
    result = solve(
        task.operators(LR),
        task.x0,
        strategy,
        rounds=options.rounds,
        engine="local",
        score_every=4,
        evaluate=lambda x: {"accuracy": task.correct(x).mean()},
    )
    for row in result.history:
        if not math.isnan(row["accuracy"]):
            print(f"round {row['round']:3}  held-out accuracy {row['accuracy']:.1%}")
