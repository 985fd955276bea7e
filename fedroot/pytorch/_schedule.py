"""The user's learning-rate scheduler, stepped once a round."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import optim
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from fedroot._errors import InputError

Scheduler = Callable[[optim.Optimizer], LRScheduler]


class Schedule:
    """An optimiser's settings in each round, whichever clients took part in the rounds before.

    The scheduler drives a stand-in that has the optimiser's groups and none of its parameters.
    """

    def __init__(self, scheduler: Scheduler, made: optim.Optimizer) -> None:
        if not callable(scheduler):
            raise InputError(
                "scheduler must make a scheduler from an optimiser, as in "
                "lambda optimizer: torch.optim.lr_scheduler.StepLR(optimizer, 10)."
            )
        self._factory, self._groups, self._defaults = scheduler, _settings(made), made.defaults
        self._running: LRScheduler | None = None
        self._round = 0
        try:
            self._reach(2)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"scheduler raised {type(error).__name__}: {error}") from error

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_running": None}

    def apply(self, made: optim.Optimizer, round: int) -> None:
        """Give a fresh optimiser the settings of a round. The first round is 1."""
        for group, settings in zip(made.param_groups, self._reach(round), strict=True):
            group.update(settings)

    def _reach(self, round: int) -> list[dict[str, Any]]:
        if self._running is None or round < self._round:
            self._running, self._round = self._start(), 1
        while self._round < round:
            with warnings.catch_warnings():  # PyTorch warns that the stand-in took no step.
                warnings.filterwarnings("ignore", r".*optimizer\.step\(\)")
                self._running.step()
            self._round += 1
        return _settings(self._running.optimizer)

    def _start(self) -> LRScheduler:
        groups = [group | {"params": [torch.zeros(1)]} for group in copy.deepcopy(self._groups)]
        stand_in = optim.Optimizer(groups, self._defaults)
        made = self._factory(stand_in)
        if isinstance(made, ReduceLROnPlateau):
            raise InputError(
                "ReduceLROnPlateau needs the pooled loss, which no client knows. "
                "Use a scheduler that depends only on the round."
            )
        if not isinstance(made, LRScheduler) or made.optimizer is not stand_in:
            raise InputError(
                "scheduler must return a torch.optim.lr_scheduler of the optimiser that it is "
                "passed. For a function of the round, use LambdaLR."
            )
        return made


def _settings(made: optim.Optimizer) -> list[dict[str, Any]]:
    return [
        copy.deepcopy({key: value for key, value in group.items() if key != "params"})
        for group in made.param_groups
    ]
