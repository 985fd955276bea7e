"""A round on a network of ten million parameters, against a bare PyTorch loop."""

import copy
import time
from collections.abc import Iterator
from statistics import median
from typing import Any

import numpy as np

from fedroot.experiments._benchmarks.harness import Finding, Settings, measure
from fedroot.server import open_engine
from fedroot.strategies import Driver, Exchanges, FedAvg, Scaffold

_CLIENTS, _STEPS, _BATCH_SIZE, _LR = 4, 2, 32, 0.01
_FEATURES, _CLASSES = 784, 10
_TARGETS = {"FedAvg": (FedAvg, 1.5), "SCAFFOLD": (Scaffold, 2.5)}


class _BareLoop:
    """FedAvg as one would write it in PyTorch alone, with one reused copy of the module."""

    def __init__(self, module: Any, datasets: list[Any]) -> None:
        import torch

        self.module, self._local, self._datasets = module, copy.deepcopy(module), datasets
        self._optimiser = torch.optim.SGD(self._local.parameters(), lr=_LR)
        self._totals = [torch.zeros_like(parameter) for parameter in module.parameters()]

    def step(self, number: int) -> None:
        import torch

        for client, (X, y) in enumerate(self._datasets):
            self._local.load_state_dict(self.module.state_dict())
            order = np.random.default_rng([0, number, client]).permutation(len(y))
            for batch in order.reshape(_STEPS, -1):
                self._optimiser.zero_grad()
                torch.nn.functional.cross_entropy(self._local(X[batch]), y[batch]).backward()
                self._optimiser.step()
            for total, parameter in zip(self._totals, self._local.parameters(), strict=True):
                total.add_(parameter.detach())
        for total, parameter in zip(self._totals, self.module.parameters(), strict=True):
            torch.div(total, _CLIENTS, out=parameter.data)
            total.zero_()


def paired_rounds(strategy: str, width: int, rounds: int) -> dict[str, float]:
    """The median CPU seconds of our rounds and of the loop's, which take turns."""
    import torch
    from torch import nn

    from fedroot import pytorch

    torch.manual_seed(0)
    layers = nn.Linear(_FEATURES, width), nn.Linear(width, width), nn.Linear(width, _CLASSES)
    module = nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])
    rows = _STEPS * _BATCH_SIZE
    datasets = [
        (torch.randn(rows, _FEATURES), torch.randint(_CLASSES, (rows,))) for _ in range(_CLIENTS)
    ]
    operators = pytorch.loss_operators(module, nn.CrossEntropyLoss(), datasets)
    chosen = _TARGETS[strategy][0](lr=_LR, epochs=1, batch_size=_BATCH_SIZE, fraction_train=1)
    seconds: dict[str, list[float]] = {"ours": [], "bare": []}
    with open_engine("local", operators) as engine:
        driver, loop = Driver(chosen, Exchanges(engine)), _BareLoop(module, datasets)
        driver.start(pytorch.flatten(module))
        for number in range(1, rounds + 1):
            for name, step in ("ours", driver.step), ("bare", loop.step):
                started = time.process_time()
                step(number)
                seconds[name].append(time.process_time() - started)
    gap = np.linalg.norm(driver.x - pytorch.flatten(module)) / np.linalg.norm(driver.x - driver.x0)
    medians = {name: median(times[1:]) for name, times in seconds.items()}
    return medians | {"size": driver.x.size, "gap": float(gap)}


def large_network(settings: Settings) -> Iterator[Finding]:
    width, rounds = (200, 3) if settings.quick else (2790, 12)
    for name, (_, most) in _TARGETS.items():
        found = measure(paired_rounds, strategy=name, width=width, rounds=rounds)
        check = f"; their moves differ by {found['gap']:.0e}" if name == "FedAvg" else ""
        yield Finding(
            f"a round of {name} on {found['size'] / 1e6:.1f} million parameters, local",
            f"{1e3 * found['ours']:.0f} ms; FedAvg as a bare PyTorch loop "
            f"{1e3 * found['bare']:.0f} ms{check}",
            found["ours"] / found["bare"],
            "times as long",
            most=most,
        )
