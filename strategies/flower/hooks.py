"""Calling a Flower strategy's hooks, so that the run's seed fixes what they draw."""

import logging
import random
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp.strategy import FedAvg, Strategy

from fedroot._flower import ensure_identity
from fedroot._numerics import SavedGenerators
from fedroot.strategies._runtime import PRIVACY_WRAPPERS, CohortGrid, Federation
from fedroot.strategies.flower.state import layers_of


class Hooks:
    """Flower draws cohorts from `random` and noise from `numpy.random`, so both are seeded here.

    A privacy wrapper's noise is seeded from the system's entropy, unless there is a `noise_seed`.
    """

    def __init__(self, strategy: Strategy, noise_seed: int | None) -> None:
        ensure_identity()
        self.strategy, self._noise_seed = strategy, noise_seed
        self.layers = layers_of(strategy)

    def configure(
        self, arrays: ArrayRecord, config: ConfigRecord, federation: Federation
    ) -> list[Message]:
        """A strategy that samples as Flower's FedAvg does gets the cohort that fedroot drew."""
        cohort = federation._cohort
        with self._seeded(federation, 0), self._sampling(len(cohort), federation.n):
            grid = CohortGrid(_arranged(cohort, federation.n), cohort)
            return list(self.strategy.configure_train(federation.round, arrays, config, grid))

    def aggregate(
        self, replies: list[Message], federation: Federation
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        with self._seeded(federation, 1):
            return self.strategy.aggregate_train(federation.round, replies)

    def setting(self, name: str, default: Any = None) -> Any:
        """The innermost layer's attribute of this name."""
        found = [getattr(layer, name) for layer in self.layers if hasattr(layer, name)]
        return found[-1] if found else default

    @contextmanager
    def _seeded(self, federation: Federation, hook: int) -> Iterator[None]:
        """Also keeps Flower's line for each step of each round out of the terminal."""
        seed = federation.seed
        if any(isinstance(layer, PRIVACY_WRAPPERS) for layer in self.layers):
            seed = secrets.randbits(128) if self._noise_seed is None else self._noise_seed
        logger = logging.getLogger("flwr")
        saved, level = SavedGenerators(), logger.level
        random.seed(f"{federation.seed} {federation.round} {hook}")
        # A seed of 32 bits, as clients get, would be few enough to guess the noise.
        np.random.seed(np.random.SeedSequence([seed, federation.round, hook]).generate_state(8))  # noqa: NPY002
        logger.setLevel(max(level, logging.WARNING))
        try:
            yield
        finally:
            saved.restore()
            logger.setLevel(level)

    @contextmanager
    def _sampling(self, size: int, clients: int) -> Iterator[None]:
        """Flower rounds a cohort's size down and fedroot to the nearest, so tell it ours."""
        samplers = [layer for layer in self.layers if isinstance(layer, FedAvg)]
        given = [layer.fraction_train for layer in samplers]
        ours = min(1.0, (size + 0.5) / clients)
        for layer in samplers:
            layer.fraction_train = ours
        try:
            yield
        finally:
            for layer, fraction in zip(samplers, given, strict=True):
                layer.fraction_train = fraction


def _arranged(cohort: Sequence[int], clients: int) -> list[int]:
    """All clients, in an order from which the next `random.sample` takes just the cohort."""
    state = random.getstate()
    places = random.sample(range(clients), len(cohort))
    random.setstate(state)
    order = np.empty(clients, dtype=int)
    order[places] = cohort
    order[np.delete(np.arange(clients), places)] = np.delete(np.arange(clients), cohort)
    return order.tolist()
