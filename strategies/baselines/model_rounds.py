"""Flower's hooks for FedAvg and FedProx, in the convention that its wrappers and mods expect.

These two keep no state at their clients, so a round can start from whatever model it is given.
"""

import copy
from collections.abc import Iterable
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp import strategy as flower

from fedroot._types import Payload
from fedroot._wire import ROUND_KEY, WEIGHT_KEY, encode, read_config
from fedroot.strategies._runtime import CohortGrid, FlowerRounds, innermost


class ModelRounds(FlowerRounds):
    _exchanges_models: bool  # Not in a metric, where the clients step in other coordinates.
    _balance: bool | None
    _hosted = False  # Whether fedroot's loop calls the hooks, for a wrapper or a subclass.

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Send `arrays` to this round's cohort. The first call also runs the set-up.

        `config` may set `lr`, `epochs`, `batch-size` and `proximal-mu`. Its other keys go to the
        clients' mods.
        """
        self._hosted = isinstance(grid, CohortGrid)
        if isinstance(grid, CohortGrid):
            config[ROUND_KEY] = server_round
            content = RecordDict({"arrays": arrays, "config": config})
            return [Message(content, node, "train") for node in grid.cohort]
        if not self._exchanges_models:
            return super().configure_train(server_round, arrays, config, grid)
        settings, others = read_config(config)
        rule = self._rule_for(server_round, settings, arrays, grid)
        self._x = rule.x = self._shape.join(arrays).ravel()
        rule.lr, rule.mu = settings.get("lr", rule.lr), settings.get("mu", rule.mu)
        assert self._driver is not None
        self._call = call = self._driver.configure(server_round)
        shared = {key: value for key, value in call.shared.items() if key not in ("verb", "x")}
        messages = []
        for client, own in call.own.items():
            fields = encode(others | shared | own | {ROUND_KEY: server_round})["config"]
            content, node = RecordDict({"arrays": arrays, "config": fields}), self._node(client)
            messages.append(
                Message(content, node, "train", ttl=call.timeout, group_id=str(server_round))
            )
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """The weighted average of the models that came back, after the resolvent of T."""
        if self._hosted:
            return flower.FedAvg().aggregate_train(server_round, replies)
        if not self._exchanges_models:
            return super().aggregate_train(server_round, replies)
        return self._apply(map(self._as_move, replies), cast=True)

    def _rule_for(self, number: int, settings: Payload, arrays: ArrayRecord, grid: Grid) -> Any:
        """The rule of this run. The set-up is repeated if the number of local steps changes."""
        if self._driver is not None and number >= self._driver.exchanges.round:
            rule = innermost(self._driver.rule)
            counts = {name: getattr(rule, name) for name in ("epochs", "batch_size")}
            if all(settings.get(name, count) == count for name, count in counts.items()):
                return rule
        strategy = copy.copy(self)
        vars(strategy).update({f"_{name}": value for name, value in settings.items()})
        strategy._balance = bool(self._balance)
        self._driver = self._set_up(strategy, arrays, grid)
        return innermost(self._driver.rule)

    def _node(self, client: int) -> int:
        return self._transport.roster.nodes[client]

    def _as_move(self, reply: Message) -> Message:
        """A trained model as the `Move` that the rule adds up. A fault stays as it is."""
        if reply.has_error() or not (records := reply.content.array_records):
            return reply
        move = {"ticket": self._call.shared["ticket"]}
        for record in reply.content.config_records.values():
            move |= record
        for metrics in reply.content.metric_records.values():
            if isinstance(share := metrics.get(WEIGHT_KEY), (int, float)):
                y = self._shape.join(next(iter(records.values()))).ravel()
                move |= {"dy": share * (y - self._x), "share": share}
        reply = copy.copy(reply)
        reply.content = encode(move)
        return reply
