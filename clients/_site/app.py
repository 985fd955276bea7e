"""The ClientApp of a deployed site: the usual protocol, with its data and state on disk.

The node's configuration names the site's `folder` and its `data` file. A request cannot name a
file. The run's configuration has the run's `id`, which a resumed run keeps, and the server's
`version` of fedroot.
"""

from pathlib import Path

import numpy as np
from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from fedroot import __version__
from fedroot._errors import InputError
from fedroot._types import Payload
from fedroot._wire import Evaluate, Fault, count_bytes, decode, encode, unwrap, wrap
from fedroot.clients._catalogue import responder
from fedroot.clients._runtime import Ledger
from fedroot.clients._site import rows as _site_data
from fedroot.clients._site.rows import Prepared
from fedroot.clients._site.store import Store

app = ClientApp()


def handle(message: Message, context: Context) -> Message:
    """Answer one request, and tell the site's log what was sent."""
    message.content = unwrap(message.content)
    request = decode(message.content)
    file = Path(str(context.node_config["data"]))
    try:
        reply = _answer(request, context, file)
    except InputError as error:
        reply = {"fault": Fault.REFUSED.value, "detail": str(error).replace(str(file), file.name)}
    reply["ticket"] = request["ticket"]
    outcome = reply.get("detail") or reply.get("fault") or f"sent {count_bytes(reply):,} bytes"
    print(f"fedroot: Round {message.metadata.group_id}, {request['verb']}: {outcome}", flush=True)
    return Message(wrap(encode(reply)), reply_to=message)


for _register in (app.query, app.train, app.evaluate):
    _register()(handle)


def _answer(request: Payload, context: Context, file: Path) -> Payload:
    if (version := context.run_config["version"]) != __version__:
        raise InputError(
            f"It has fedroot {__version__} and the server has {version}. Install the same on both."
        )
    if request["verb"] == "site.summarise":
        return _site_data.summarise(file, request["spec"])
    store = Store(Path(str(context.node_config["folder"])), str(context.run_config["id"]))
    job = request.get("site_job")
    prepared = Prepared.make(store, file, job) if job else Prepared.load(store)
    if prepared is None:
        return {"fault": Fault.UNPREPARED.value}
    if request["verb"] == "site.prepare":
        return prepared.counts()
    reply = _respond_durably(request, prepared, store)
    if request["verb"] == Evaluate.verb and "fault" not in reply:
        with np.errstate(over="ignore", invalid="ignore"):
            metrics = prepared.metrics(request["x"])
        reply |= {name: value for name, value in metrics.items() if np.isfinite(value)}
    return reply


def _respond_durably(request: Payload, rows: Prepared, store: Store) -> Payload:
    """The new state is on disk before its reply leaves, so the server never knows of more.

    A state that is missing or damaged counts as lost, and the server rebuilds its means.
    """
    before = Ledger(**(store.read("state") or {}))
    reply, after = responder().answer(request, before, rows.operator)
    if after is not before:
        store.write("state", vars(after))
    return reply
