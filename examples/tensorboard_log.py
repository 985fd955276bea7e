"""Follow a comparison in TensorBoard: run this, and then `tensorboard --logdir runs/board`."""

import math

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from fedroot import compare
from fedroot.strategies import AcFedDR, FedAvg

clients = [lambda x, a=a: a * (x - a) for a in range(1, 11)]

with SummaryWriter("runs/board") as writer:

    def log(row, x):
        for name in ("residual", "error"):
            if not math.isnan(row[name]):
                writer.add_scalar(f"{name}/{row['strategy']}", row[name], row["round"])

    both = compare(
        clients,
        np.zeros(1),
        [AcFedDR(), FedAvg()],
        evaluate=lambda x: {"error": abs(x[0] - 7)},
        callback=log,
        engine="local",
    )
print(both)
