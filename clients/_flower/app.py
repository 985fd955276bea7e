"""The ClientApp, and the client halves that it serves."""

from collections.abc import Callable, Sequence
from typing import Any

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from fedroot._types import Operator, Payload
from fedroot._wire import HELLO, decode, encode
from fedroot.clients._catalogue import responder
from fedroot.clients._flower.models import answer_model, holds_a_model
from fedroot.clients._flower.mods import GuardedMod
from fedroot.clients._runtime import Client, Ledger, Responder


def client_app(
    load_operator: Callable[[Context], Operator],
    *,
    mods: Sequence[Any] = (),
    halves: Sequence[type[Client]] = (),
) -> ClientApp:
    """A ClientApp that serves every fedroot strategy, and takes local steps for Flower's own.

    `load_operator(context)` returns the node's operator G_i. It is called for each message, so it
    should cache what is slow to load. The node's configuration must have a `partition-id`, as in
    Flower's simulation, or a `site` name; clients are ordered by it. `mods` are Flower mods, and
    `halves` the client halves of your own strategies.

    >>> app = client_app(lambda context: lambda x: x - context.node_config["partition-id"])
    """
    app, answers = ClientApp(mods=[GuardedMod(mod) for mod in mods]), responder(halves)

    def handle(message: Message, context: Context) -> Message:
        def respond(request: Payload) -> Payload:
            return _respond(answers, request, context, load_operator)

        if holds_a_model(message):
            return answer_model(message, context, respond, has_mods=bool(mods))
        request = decode(message.content)
        return Message(encode(respond(request) | {"ticket": request["ticket"]}), reply_to=message)

    app.query()(handle)
    app.train()(handle)
    app.evaluate()(handle)
    return app


def _respond(
    answers: Responder,
    request: Payload,
    context: Context,
    load_operator: Callable[[Context], Operator],
) -> Payload:
    if request["verb"] == HELLO:
        keys = ("partition-id", "num-partitions", "site")
        return {key: context.node_config[key] for key in keys if key in context.node_config}
    before = Ledger.read(context)
    reply, after = answers.answer(request, before, lambda: load_operator(context))
    if after is not before:
        after.write(context)
    return reply
