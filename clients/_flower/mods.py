"""A user's mods around the ClientApp, kept from changing what must arrive as it was sent."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from flwr.app import Context, Error, Message
from flwr.clientapp.mod import LocalDpMod, adaptiveclipping_mod, fixedclipping_mod

from fedroot._errors import InputError
from fedroot._flower import APP_FAILED
from fedroot._wire import Fault, decode, encode
from fedroot.clients._flower.models import holds_a_model

CallNext = Callable[[Message, Context], Message]


@dataclass(frozen=True)
class GuardedMod:
    """Runs a mod, and names it if it fails or if it changes the arrays of a stateful method."""

    mod: Any

    def __post_init__(self) -> None:
        if not callable(self.mod) or isinstance(self.mod, type):
            raise InputError(f"A mod takes (message, context, call_next). {self.mod!r} does not.")

    def __call__(self, message: Message, context: Context, call_next: CallNext) -> Message:
        training = message.metadata.message_type == "train"
        exact = training and not holds_a_model(message)
        if self._treats_models:
            if exact:
                return self._refuse(message)
            if not training:  # Such a mod would turn away the set-up's questions.
                return call_next(message, context)
        sent, passed, replied, failed = _arrays(message), [], [], []

        def watched(message: Message, context: Context) -> Message:
            passed.append(_arrays(message))
            failed.append(True)
            reply = call_next(message, context)
            failed[-1] = reply.has_error()
            replied.append(_arrays(reply))
            return reply

        try:
            reply = self.mod(message, context, watched)
        except Exception as error:
            if any(failed):
                raise
            return self._fail(message, f"raised {type(error).__name__}: {error}")
        if reply.has_error():
            return reply if any(failed) else self._fail(message, f"failed: {reply.error.reason}")
        if exact and replied and (passed[-1] != sent or replied[-1] != _arrays(reply)):
            return self._refuse(message)
        return reply

    @property
    def _name(self) -> str:
        return getattr(self.mod, "__name__", type(self.mod).__name__)

    @property
    def _treats_models(self) -> bool:
        clips = self.mod is fixedclipping_mod or self.mod is adaptiveclipping_mod
        return clips or isinstance(self.mod, LocalDpMod)

    def _fail(self, message: Message, what: str) -> Message:
        return Message(Error(APP_FAILED, f"the mod {self._name} {what}"), reply_to=message)

    def _refuse(self, message: Message) -> Message:
        detail = (
            f"The mod {self._name} changes the arrays of a message, and this strategy needs them "
            "exactly, because they are not a model. Such mods work with FedAvg and FedProx."
        )
        ticket = decode(message.content)["ticket"]
        fault = {"fault": Fault.REFUSED.value, "detail": detail, "ticket": ticket}
        return Message(encode(fault), reply_to=message)


def _arrays(message: Message) -> dict[str, bytes]:
    records = message.content.array_records.values() if message.has_content() else ()
    return {key: array.data for record in records for key, array in record.items()}
