"""The minibatches and step sizes of a local run, on which a server and its clients must agree."""

import math

import numpy as np

from fedroot._types import Array, Indexes, Operator

_POWER_STEPS = 8


def count(rows: int, epochs: int, batch_size: int) -> int:
    """K_i, a client's steps in a round. Without rows, an epoch is one step."""
    return epochs * max(1, math.ceil(rows / batch_size))


def minibatches(
    rows: int, epochs: int, batch_size: int, random: np.random.Generator
) -> list[Indexes]:
    """Each epoch is a fresh shuffle, cut into nearly equal parts of at most the batch size."""
    parts = count(rows, 1, batch_size)
    edges = (np.arange(parts + 1) * rows // parts).tolist()
    orders = [random.permutation(rows) for _ in range(epochs)]
    return [order[edges[j] : edges[j + 1]] for order in orders for j in range(parts)]


def step_size(lr: float, steps: float, mean_steps: float) -> float:
    """A client with more steps than the mean takes shorter ones, so that it goes no further."""
    return lr * min(1.0, mean_steps / steps)


def horizon(
    lr: float, steps: float, mean_steps: float, mu: float = 0.0, gain: float = 1.0
) -> float:
    """h_i: were its operator a constant g, a client would move by −h_i·g.

    `gain` is how many plain steps each of its steps is worth, as with momentum.
    """
    step = gain * step_size(lr, steps, mean_steps)
    if step * mu == 0:
        return step * steps
    return -math.expm1(steps * math.log1p(-step * mu)) / mu if step * mu < 1 else 1 / mu


def slope(G: Operator, x: Array) -> float:
    """How fast G changes over the length of a typical step from x, by power iteration.

    A derivative would mislead on a ReLU network, whose gradient jumps at every kink.
    """
    value, spacing, size = G(x), 0.05 * float(1 + np.linalg.norm(x)), 0.0
    change = np.random.default_rng(0).standard_normal(x.size)
    for _ in range(_POWER_STEPS):
        change = G(x + spacing / np.linalg.norm(change) * change).astype(np.float64) - value
        if not 0 < np.linalg.norm(change) < math.inf:
            break
        size = max(size, float(np.linalg.norm(change)))
    return size / spacing
