"""Answers in Flower's convention: local steps from a model, or the loss of a model."""

import json
import zlib
from collections.abc import Callable

from flwr.app import ConfigRecord, Context, Error, Message, MetricRecord, RecordDict

from fedroot._errors import InputError
from fedroot._flower import APP_FAILED
from fedroot._types import Payload
from fedroot._wire import (
    ROUND_KEY,
    WEIGHT_KEY,
    Evaluate,
    Fault,
    LocalSteps,
    ModelShape,
    encode,
    read_config,
)

_DEFAULTS = {"mu": 0.0, "epochs": 5, "batch_size": 32, "mean_steps": 0.0, "p": 1.0, "seed": 0}
# Besides the settings, fedroot's own FedAvg sends these.
_OWN_KEYS = {"client", "mean_steps", "p", "round", "seed", "shape", "ticket"}


def holds_a_model(message: Message) -> bool:
    """Whether a message follows Flower's convention. fedroot's other requests have a verb."""
    return not any("verb" in record for record in message.content.config_records.values())


def answer_model(
    message: Message, context: Context, answer: Callable[[Payload], Payload], has_mods: bool
) -> Message:
    """`answer` takes one of fedroot's requests.

    fedroot's FedAvg sends a ticket, and gets its faults back as such. Flower's gets an error.
    """
    config = {k: v for record in message.content.config_records.values() for k, v in record.items()}
    try:
        outcome = _work(message, config, context, answer, has_mods)
    except InputError as error:
        outcome = {"fault": Fault.REFUSED.value, "detail": str(error)}
    ticket: Payload = {"ticket": config["ticket"]} if "ticket" in config else {}
    if isinstance(outcome, RecordDict):
        if ticket:
            outcome["config"] = ConfigRecord(ticket)
        return Message(outcome, reply_to=message)
    if ticket:
        return Message(encode(outcome | ticket), reply_to=message)
    return Message(Error(APP_FAILED, outcome["detail"]), reply_to=message)


def _work(
    message: Message,
    config: Payload,
    context: Context,
    answer: Callable[[Payload], Payload],
    has_mods: bool,
) -> RecordDict | Payload:
    """The reply's content, or a fault."""
    if len(records := message.content.array_records) != 1:
        raise InputError(f"A request must hold one ArrayRecord, and this has {len(records)}.")
    ((key, arrays),) = records.items()
    settings, others = read_config(config)
    if not has_mods and (unread := sorted(others.keys() - _OWN_KEYS)):
        raise InputError(
            f"Nothing at the client reads {unread[0]!r} in the config. It takes lr, epochs, "
            "batch-size and proximal-mu, and other keys need a mod in client_app."
        )
    shape = ModelShape.of(arrays)
    x = shape.join(arrays)
    request = {"x": x.ravel(), "shape": json.dumps(x.shape)}
    if message.metadata.message_type == "evaluate":
        return _loss(answer(request | {"verb": Evaluate.verb}))
    if "lr" not in settings:
        raise InputError('Local steps need their size. Pass train_config=ConfigRecord({"lr": …}).')
    place = {"round": config.get(ROUND_KEY, 0), "client": _index(context)}
    own = {name: others[name] for name in _OWN_KEYS & others.keys()}
    reply = answer(_DEFAULTS | place | own | settings | request | {"verb": LocalSteps.verb})
    if "fault" in reply:
        return reply
    trained = shape.split(x.ravel() + reply["dy"] / reply["share"])
    return RecordDict({key: trained, "metrics": MetricRecord({WEIGHT_KEY: reply["share"]})})


def _loss(reply: Payload) -> RecordDict | Payload:
    """Each G_i carries its client's weight, so the plain mean of these is the pooled loss."""
    if "fault" in reply:
        return reply
    loss = {"loss": float(reply["objective"])} if "objective" in reply else {}
    return RecordDict({"metrics": MetricRecord({WEIGHT_KEY: 1, **loss})})


def _index(context: Context) -> int:
    """A number that tells this client's minibatches from the others'."""
    config = context.node_config
    if "partition-id" in config:
        return int(config["partition-id"])
    return zlib.crc32(str(config.get("site", context.node_id)).encode())
