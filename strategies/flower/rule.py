"""A round of a Flower strategy: its messages become local steps, and those become its replies."""

from dataclasses import field
from typing import Any, ClassVar

import numpy as np
from flwr.app import Array, ConfigRecord, Message, MetricRecord, RecordDict

from fedroot._errors import InputError
from fedroot._schema import stored
from fedroot._types import Payload
from fedroot._wire import WEIGHT_KEY, ModelShape, SingleMoves, SingleSteps, read_config
from fedroot.strategies._runtime import FIRST_NODE, Federation
from fedroot.strategies.baselines import FedAvgRule
from fedroot.strategies.flower import state
from fedroot.strategies.flower.hooks import Hooks


@stored(
    "flower",
    "x lr epochs batch_size mean_steps divisor mu config scale metrics first saved unsaved",
)
class FlowerRule(FedAvgRule):
    config: Payload = field(default_factory=dict)  # It lasts from round to round, as in Flower.
    scale: float = 1.0  # By how much the strategy has changed the config's lr.
    metrics: dict[str, float] = field(default_factory=dict)  # Those of the last aggregate.
    first: list[Payload] = field(default_factory=list)  # The strategy's state before the run.
    saved: list[Payload] = field(default_factory=list)  # Its state now.
    unsaved: str = ""

    hooks: ClassVar[Hooks]  # `FlowerStrategy` sets it on each rule. No checkpoint has it.

    def request(self, federation: Federation) -> SingleSteps:
        self._shape = ModelShape({"0": (federation._shape, federation.traits.dtype)})
        config = ConfigRecord(self.config | {"lr": self.lr * self.scale})
        messages = self.hooks.configure(self._shape.split(self.x), config, federation)
        self.config, self.scale = dict(config), read_config(config)[0]["lr"] / self.lr
        self.saved, self.unsaved = state.save(self.hooks.strategy)
        self._messages = {self._client(message, federation): message for message in messages}
        federation._ask_instead(self._messages)
        self._request = SingleSteps(**self._plan(messages, federation), loss=self._wants_loss())
        return self._request

    def update(self, total: SingleMoves, count: int, federation: Federation) -> None:  # type: ignore[override]
        replies = [self._reply(name, total) for name in sorted(total.share, key=int)]
        arrays, metrics = self.hooks.aggregate(replies, federation)
        self.saved, self.unsaved = state.save(self.hooks.strategy)
        numbers = {k: v for k, v in (metrics or {}).items() if isinstance(v, (int, float))}
        self.metrics = {k if k.startswith("train") else f"train_{k}": v for k, v in numbers.items()}
        if arrays is not None:
            step = self.horizon() * self._request.lr / self.lr
            self.x = federation.resolvent(self._shape.join(arrays).ravel(), step)

    def _columns(self) -> dict[str, float]:
        return self.metrics

    @property
    def _name(self) -> str:
        return type(self.hooks.strategy).__name__

    def _client(self, message: Message, federation: Federation) -> int:
        client = message.metadata.dst_node_id - FIRST_NODE
        if not 0 <= client < federation.n or message.metadata.message_type != "train":
            raise self._refusal("sends something other than a train message to one of its nodes")
        return client

    def _plan(self, messages: list[Message], federation: Federation) -> Payload:
        """The fields of the one request that these messages amount to."""
        plan = self.local_run(federation)
        if not messages:
            return plan
        content = messages[0].content
        if len(self._messages) < len(messages) or any(
            _differ(m.content, content) for m in messages
        ):
            raise self._refusal("sends different messages to its clients")
        if len(content.array_records) != 1:
            raise self._refusal("does not send exactly one ArrayRecord")
        ((self._key, arrays),) = content.array_records.items()
        config = {k: v for record in content.config_records.values() for k, v in record.items()}
        settings, others = read_config(config)
        if others:
            raise self._refusal(f"puts {min(others)!r} in the config, which only a mod could read")
        if any(settings.get(name, plan[name]) != plan[name] for name in ("epochs", "batch_size")):
            if federation.has_resolvent:
                raise self._refusal("changes the number of local steps, which T's step must match")
            plan["mean_steps"] = 0.0
        return plan | settings | {"x": self._shape.join(arrays).ravel()}

    def _wants_loss(self) -> bool:
        """The loss costs a pass over the rows, so Flower's own get it only if they use it."""
        hooks = self.hooks
        code = [*map(type, hooks.layers), hooks.setting("train_metrics_aggr_fn", Message)]
        foreign = any(not getattr(part, "__module__", "").startswith("flwr.") for part in code)
        return foreign or hooks.setting("train_loss_key") is not None

    def _reply(self, name: str, total: SingleMoves) -> Message:
        metrics = MetricRecord(
            {self.hooks.setting("weighted_by_key", WEIGHT_KEY): total.share[name]}
        )
        if name in total.loss:
            metrics[self.hooks.setting("train_loss_key", "train_loss")] = total.loss[name]
        trained = self._shape.split(self._request.x + total.dy[name])
        content = RecordDict({self._key: trained, "metrics": metrics})
        return Message(content, reply_to=self._messages[int(name)])

    def _refusal(self, what: str) -> InputError:
        return InputError(
            f"{self._name} {what}. solve and compare cannot do that; fedroot.simulate runs it "
            "with a ClientApp of your own, or with client_app and its mods."
        )


def _differ(first: RecordDict, second: RecordDict) -> bool:
    def flat(content: RecordDict) -> dict[tuple[str, str], Any]:
        return {
            (name, key): value.data if isinstance(value, Array) else np.array(value).tolist()
            for name, record in content.items()
            for key, value in record.items()
        }

    return first is not second and flat(first) != flat(second)
