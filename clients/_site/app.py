"""The ClientApp of a deployed site: the usual protocol, with its data and state on disk.

The node's configuration names the site's `folder`, and its `data` file unless the folder lists
several. A request cannot name a file. The run's configuration has the run's `id`, which a resumed
run keeps, and the server's `version` of fedroot.
"""

from functools import cache
from pathlib import Path

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from fedroot._wire import Fault, count_bytes, decode, encode, unwrap, wrap
from fedroot.clients._site.site import Site
from fedroot.clients._site.source import offered

app = ClientApp()


def handle(message: Message, context: Context) -> Message:
    """Answer one request, and tell the site's operator what was sent."""
    message.content = unwrap(message.content)
    request, round_name = decode(message.content), message.metadata.group_id
    node, run = context.node_config, context.run_config
    site = open_site(str(node["folder"]), str(node.get("data", "")))
    reply = site.answer(request, str(run["id"]), str(run["version"]), round_name)
    if reply.get("fault") not in (Fault.WAITING, Fault.REFUSED):  # The site has said these.
        outcome = reply.get("detail") or reply.get("fault") or f"sent {count_bytes(reply):,} bytes"
        _say(f"Round {round_name}, {request['verb']}: {outcome}")
    return Message(wrap(encode(reply | {"ticket": request["ticket"]})), reply_to=message)


for _register in (app.query, app.train, app.evaluate):
    _register()(handle)


@cache
def open_site(folder: str, data: str) -> Site:
    """The site, which remembers its latest run and its masking keys while the process lives."""
    return Site(Path(folder), offered(Path(folder)) or {"": Path(data)}, _say)


def _say(text: str) -> None:
    for line in text.splitlines():
        print(f"fedroot: {line if line.isprintable() else repr(line)}", flush=True)
