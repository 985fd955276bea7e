"""How a client answers a request, so that no lost or repeated message changes the root.

The server holds only means of the clients' states. So a client keeps its new state as pending,
and each request names (`ack`) that client's last exchange which the server applied. The client
goes on from exactly that state, or says that it has lost it.
"""

import importlib
import json
from collections.abc import Callable
from functools import cache

import numpy as np
from flwr.app import Context, Message

from fedroot._algorithms import ALGORITHMS
from fedroot._errors import InputError, NotFiniteError, OperatorError
from fedroot._packing import pack, unpack
from fedroot._types import Operator, Payload
from fedroot._wire.records import Fault, cast_arrays, decode, encode, is_finite
from fedroot.clients import _queries
from fedroot.clients._operator import CheckedOperator
from fedroot.clients._state import Ledger

# A verb reads the request, may rebind entries of the state, and returns the reply.
Verb = Callable[[CheckedOperator, Payload, Payload], Payload]


def respond(
    message: Message, context: Context, load_operator: Callable[[Context], Operator]
) -> Message:
    """Answer one request of a fedroot strategy."""
    request = decode(message.content)
    if request["verb"] == "hello":
        reply = _identity(context)
    else:
        reply = _answer(request, context, load_operator)
    return Message(encode({**reply, "ticket": request["ticket"]}), reply_to=message)


def _identity(context: Context) -> Payload:
    keys = ("partition-id", "num-partitions", "site")
    return {key: context.node_config[key] for key in keys if key in context.node_config}


@cache
def _verb(name: str) -> Verb:
    """ALGORITHM.VERB is a function that the algorithm's file exports, and VERB alone a query."""
    algorithm, _, verb = name.rpartition(".")
    if algorithm and algorithm not in ALGORITHMS:
        raise InputError(f"This client does not know the algorithm {algorithm!r}.")
    module = importlib.import_module(f"fedroot.clients._{algorithm}") if algorithm else _queries
    if verb not in module.__all__:
        raise InputError(f"This client does not know the request {name!r}.")
    return getattr(module, verb)


def _answer(
    request: Payload, context: Context, load_operator: Callable[[Context], Operator]
) -> Payload:
    if "ack" not in request:
        return _work(request, {}, load_operator(context))
    ticket, ack = request["ticket"], request["ack"]
    ledger = Ledger.read(context)
    if ticket == ledger.pending_ticket:
        return unpack(ledger.reply)
    if ticket < ledger.pending_ticket:
        return {"fault": Fault.STALE.value}
    committed = ledger.acknowledged(ack)
    if committed is None:
        return {"fault": Fault.LOST.value}
    state = unpack(committed) if committed else {}
    reply = _work(request, state, load_operator(context))
    if "fault" not in reply:
        Ledger(ack, committed, ticket, pack(state), pack(reply)).write(context)
    return reply


def _work(request: Payload, state: Payload, operator: Operator) -> Payload:
    shape = tuple(json.loads(request["shape"])) if "shape" in request else None
    checked = CheckedOperator(operator, shape)
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            reply = cast_arrays(_verb(request["verb"])(checked, state, request), checked.dtype)
    except NotFiniteError as error:
        return {"fault": Fault.NOT_FINITE.value, "detail": str(error), "size": error.size}
    except OperatorError as error:
        return {"fault": Fault.OPERATOR.value, "detail": str(error)}
    if not is_finite(reply):
        return {"fault": Fault.OVERFLOW.value, "detail": "its update overflowed"}
    return reply
