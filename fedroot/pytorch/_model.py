"""A network together with its loss."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from fedroot._errors import InputError
from fedroot._types import Array
from fedroot.pytorch._data import Batch
from fedroot.pytorch._layers import Mode
from fedroot.pytorch._network import Network, WorkingCopy


@dataclass(frozen=True)
class Model:
    """`call(module, *batch)` gives the loss of a batch."""

    network: Network
    call: Callable[..., Tensor]
    seed: int
    differentiates: bool = False  # Whether the loss takes derivatives itself, and so needs a graph.

    def loss(self, work: WorkingCopy, batch: Batch) -> Tensor:
        value: Any = self.call(work.module, *batch)
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise InputError(f"The loss must be a tensor with one number, the mean, not {found}")
        return value

    @contextmanager
    def reading(self, x: Array, mode: Mode) -> Iterator[WorkingCopy]:
        """The working copy at x, for passes whose gradient is not wanted."""
        with (
            self.network.at(x, mode, self.seed) as work,
            torch.set_grad_enabled(self.differentiates),
        ):
            yield work
