"""Flower's Strategy interface, on top of the driver."""

import inspect
import logging
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp import strategy as flower
from flwr.serverapp.strategy import Result, Strategy

from fedroot._errors import ClientsGoneError, InputError
from fedroot._wire import ROUND_KEY, ModelShape
from fedroot.strategies._runtime.driver import Driver
from fedroot.strategies._runtime.exchanges import Exchanges, Patience
from fedroot.strategies._runtime.grid_transport import GridTransport

PRIVACY_WRAPPERS = (
    flower.DifferentialPrivacyClientSideAdaptiveClipping,
    flower.DifferentialPrivacyClientSideFixedClipping,
    flower.DifferentialPrivacyServerSideAdaptiveClipping,
    flower.DifferentialPrivacyServerSideFixedClipping,
)
_CALLERS = 4  # How far up a wrapper is looked for.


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
        and shapes. If no round gets enough replies, it raises and says why.
        """
        self._driver, self._timeout = None, timeout
        result = super().start(
            grid, initial_arrays, num_rounds, timeout, train_config, evaluate_config, evaluate_fn
        )
        if self._driver is not None and (absence := self._driver.absence()):
            if not self._applied:
                reason = self._driver.exchanges.reason_for_absence()
                raise ClientsGoneError(f"No round got enough replies: {reason.rstrip('.')}.")
            logging.getLogger("fedroot").warning(absence)
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Ask this round's cohort. The first call runs the set-up, from `arrays`.

        Later calls go on from the strategy's own state, unless the round number goes back.
        """
        name = type(self).__name__
        if wrapper := _calling_wrapper():
            raise wrapper_refusal(wrapper, self)
        if keys := sorted(config.keys() - {ROUND_KEY}):
            raise InputError(
                f"{name} would ignore {keys[0]!r} in train_config. Set its parameters in {name}(…)."
            )
        if self._driver is None or server_round < self._driver.exchanges.round:
            self._driver = self._set_up(self, arrays, grid)
        x = self._shape.join(arrays)
        # Single precision is close enough: a caller may have passed x through their own model.
        if not any(np.allclose(x, own, 1e-6, 1e-30) for own in (self._driver.x, self._driver.x0)):
            raise InputError(
                f"{name} goes on from its own state, and would ignore the changed arrays that it "
                f"was given in round {server_round}. FedAvg and FedProx can take such changes."
            )
        self._call = self._driver.configure(server_round)
        return self._transport.messages(self._call)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Apply the replies that arrived, and return the current answer."""
        return self._apply(replies, cast=False)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """No client is asked to evaluate; pass `evaluate_fn` to `start` instead."""
        if len(config):
            raise InputError("No client is asked to evaluate, so evaluate_config would be ignored.")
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

    def _set_up(self, strategy: "FlowerRounds", arrays: ArrayRecord, grid: Grid) -> Driver:
        self._shape, self._applied = ModelShape.of(arrays), 0
        nodes = self.options["min_available_nodes"]
        self._transport = GridTransport(grid, timeout=self._timeout, nodes=nodes)
        driver = Driver(strategy, Exchanges(self._transport, Patience(self._timeout)))
        driver.start(self._shape.join(arrays))
        return driver

    def _apply(self, replies: Iterable[Message], cast: bool) -> tuple[ArrayRecord, MetricRecord]:
        assert self._driver is not None, "configure_train comes first"
        applied = self._driver.aggregate(self._transport.answers(self._call, replies))
        self._applied += applied
        return self._shape.split(self._driver.x, cast=cast), MetricRecord({"replies": applied})


def wrapper_refusal(wrapper: Strategy, strategy: Strategy) -> InputError:
    name = type(strategy).__name__
    return InputError(
        f"{type(wrapper).__name__} cannot wrap {name}: it treats replies as models, and those of "
        f"this {name} are not. Wrap FedAvg or FedProx, without a metric."
    )


def _calling_wrapper() -> Strategy | None:
    """The privacy wrapper that is calling, if one is. It shows itself in no other way in time."""
    frame = inspect.currentframe()
    for _ in range(_CALLERS):
        frame = frame and frame.f_back
        if frame and isinstance(caller := frame.f_locals.get("self"), PRIVACY_WRAPPERS):
            return caller
    return None
