"""Flower's Strategy interface, on top of the driver."""

import logging
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from fedroot._errors import InputError
from fedroot.strategies._runtime.driver import Driver
from fedroot.strategies._runtime.exchanges import Exchanges, Patience
from fedroot.strategies._runtime.grid_transport import GridTransport


class FlowerRounds(Strategy):
    """Lets Flower's loop, or a user's own, step a strategy in a ServerApp."""

    options: Any
    _driver: Driver | None = None
    _timeout: float | None = None

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> Result:
        """Run in a ServerApp whose nodes run `fedroot.clients.client_app`.

        One array is x as it is; several are joined into one flat x. The result has the same keys
        and shapes.
        """
        self._driver, self._timeout = None, timeout
        result = super().start(
            grid, initial_arrays, num_rounds, timeout, train_config, evaluate_config, evaluate_fn
        )
        if self._driver is not None and (warning := self._driver.absence()):
            logging.getLogger("fedroot").warning(warning)
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Ask this round's cohort. The first call runs the set-up, from `arrays`.

        Later calls go on from the strategy's own state, unless the round number goes back.
        """
        if self._driver is None or server_round < self._driver.exchanges.round:
            parts = {key: array.numpy() for key, array in arrays.items()}
            if not parts:
                raise InputError("The initial arrays are empty. Pass the starting point.")
            self._shapes = {key: part.shape for key, part in parts.items()}
            flat = np.concatenate([part.ravel() for part in parts.values()])
            x0 = flat.reshape(*self._shapes.values()) if len(parts) == 1 else flat
            nodes = self.options["min_available_nodes"]
            self._transport = GridTransport(grid, timeout=self._timeout, nodes=nodes)
            self._driver = Driver(self, Exchanges(self._transport, Patience(self._timeout)))
            self._driver.start(x0)
        self._call = self._driver.configure(server_round)
        return self._transport.messages(self._call)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Apply the replies that arrived, and return the current answer."""
        assert self._driver is not None, "configure_train comes first"
        applied = self._driver.aggregate(self._transport.answers(self._call, replies))
        ends = np.cumsum([int(np.prod(shape)) for shape in self._shapes.values()])
        parts = np.split(self._driver.x.ravel(), ends[:-1])
        arrays = {
            key: Array(part.reshape(shape))
            for (key, shape), part in zip(self._shapes.items(), parts, strict=True)
        }
        return ArrayRecord(arrays), MetricRecord({"replies": applied})

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """No client is asked to evaluate; pass `evaluate_fn` to `start` instead."""
        return []

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """There is nothing to aggregate."""
        return None

    def summary(self) -> None:
        """Log how cohorts are drawn."""
        logging.getLogger("flwr").info(
            "\t└──> Cohorts: %.0f%% of clients, %s, seed %d",
            100 * self.options["fraction_train"],
            self.options["sampling"],
            self.options["seed"],
        )
