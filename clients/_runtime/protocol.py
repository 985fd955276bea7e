"""How a client answers a request, so that no lost or repeated message changes the root.

The server holds only means of the clients' states. So a client keeps its new state as pending,
and each request names (`ack`) that client's last exchange which the server applied. The client
goes on from exactly that state, or says that it has lost it.
"""

import json
from collections.abc import Callable, Iterable

import numpy as np

from fedroot._errors import InputError, NotFiniteError, OperatorError
from fedroot._schema import DECLARED
from fedroot._store import Frozen, pack, unpack
from fedroot._types import Operator, Payload
from fedroot._wire import Fault, cast_arrays, flatten, is_finite, unflatten
from fedroot.clients._runtime.client import Client, Handler, Inner, handlers
from fedroot.clients._runtime.ledger import Ledger
from fedroot.clients._runtime.operator import CheckedOperator


class Responder:
    """Answers the requests of some client halves. It holds nothing of any one client."""

    def __init__(self, halves: Iterable[type[Client]]) -> None:
        self._handlers = handlers(halves)

    def answer(
        self, request: Payload, ledger: Ledger, load_operator: Callable[[], Operator]
    ) -> tuple[Payload, Ledger]:
        """The reply without its ticket, and the ledger to keep: the same one if nothing changed."""
        layers = self._layers(request["verb"])
        if "ack" not in request:
            return _work(layers, request, {}, load_operator()), ledger
        ticket, ack = request["ticket"], request["ack"]
        if ticket == ledger.pending_ticket:
            return unpack(ledger.reply), ledger
        if ticket < ledger.pending_ticket:
            return {"fault": Fault.STALE.value}, ledger
        committed = ledger.acknowledged(ack)
        if committed is None:
            return {"fault": Fault.LOST.value}, ledger
        # The built-in halves replace their arrays. A user's may write into them.
        built_in = layers[0].half in DECLARED
        state = unpack(committed, writable=not built_in) if committed else {}
        reply = _work(layers, request, state, load_operator())
        if "fault" in reply:
            return reply, ledger
        if not built_in:
            return reply, Ledger(ack, committed, ticket, pack(state), pack(reply))
        pending = Frozen(state, committed)
        kept = Frozen(reply, pending)
        return kept.payload, Ledger(ack, committed, ticket, pending, kept)

    def _layers(self, verb: str) -> list[Handler]:
        try:
            return [self._handlers[part] for part in verb.split("/")]
        except KeyError as error:
            raise InputError(
                f"No client half answers the request {error.args[0]}. A strategy names its half "
                "as `client`, and `client_app` takes it in `halves`."
            ) from None


def _work(layers: list[Handler], request: Payload, state: Payload, operator: Operator) -> Payload:
    shape = tuple(json.loads(request["shape"])) if "shape" in request else None
    G = CheckedOperator(operator, shape, memory=state)
    message = unflatten([layer.request for layer in layers], request)
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            reply = cast_arrays(flatten(Inner(layers, message, state)(G)), G.dtype)
    except NotFiniteError as error:
        return {"fault": Fault.NOT_FINITE.value, "detail": str(error), "size": error.size}
    except OperatorError as error:
        return {"fault": Fault.OPERATOR.value, "detail": str(error)}
    if not is_finite(reply):
        return {"fault": Fault.OVERFLOW.value, "detail": "its update overflowed"}
    return reply
