"""A server and its sites in one process: the real apps, with a stand-in for Flower's grid."""

import uuid
from dataclasses import asdict, replace
from types import SimpleNamespace

import numpy as np
from flwr.app import Context, Error, Message, RecordDict
from sklearn.linear_model import LogisticRegression

from fedroot import __version__
from fedroot._wire.records import decode
from fedroot._wire.single_record import unwrap
from fedroot.clients._site import app as _site
from fedroot.clients._site.policy import STRICT, Policy
from fedroot.data import DataSpec, load
from fedroot.server._deploy.app import carry_out
from fedroot.server._deploy.hosting import folders
from fedroot.server._deploy.hosting.address import Address
from fedroot.server._deploy.job import Order
from fedroot.server._deploy.spool import Spool
from fedroot.server._jobs.options import RunOptions
from tests.deploy.helpers import write_sites


class Network:
    """Enough of a Grid. `sent` has each reply as it crossed, and `asked` each request."""

    def __init__(self, root):
        self.root, self.out = root, root / "out"
        self.files = write_sites(root / "data", {"a": 40, "b": 70, "c c": 55})
        self.nodes = dict(zip((907, 31, 412), self.files, strict=True))
        self.away, self.version, self.mail, self.sent = set(), __version__, {}, []
        self.roster, self.asked = {}, []
        self.before = self.after = lambda name, verb, round_number: None

    def enrol(self, files=None):
        """Give each site a real folder with a key, as masking and the operator's commands need."""
        self.files = files or self.files
        self.nodes = dict(enumerate(self.files, 100))
        server, _ = folders.create(Address.parse("localhost"), [], self.root / "deployment")
        for name, file in self.files.items():
            server.add_site(name, self.root / name).update(data=str(file))
        self.roster = server.sites()
        return self

    def rule(self, *names, strict=False, **rules):
        """Write the policy of those sites, or of all."""
        for name in names or self.files:
            policy = replace(STRICT if strict else Policy(), **rules)
            (self.root / name / "policy.toml").write_text(policy.to_toml())

    def site(self, name):
        """A function that puts a request of the latest run to one site."""
        site = _site.open_site(str(self.root / name), str(self.files[name]))
        return lambda request: site.answer(request, self.id, self.version, "0")

    def restart(self):
        """Make the sites forget all that is not on disk, as when their workers end."""
        _site.open_site.cache_clear()

    def get_nodes(self):
        nodes = self.nodes.items()
        return [
            SimpleNamespace(node_id=i, name=name, last_activated_at="")
            for i, name in nodes
            if name not in self.away
        ]

    def push_messages(self, messages):
        receipts = [uuid.uuid4().hex for _ in messages]
        for receipt, message in zip(receipts, messages, strict=True):
            message.metadata.__dict__["_message_id"] = receipt
            self.mail[receipt] = self.serve(message)
        return receipts

    def pull_messages(self, receipts):
        return [reply for receipt in receipts if (reply := self.mail.pop(receipt, None))]

    def serve(self, message):
        node = message.metadata.dst_node_id
        name = self.nodes[node]
        event = name, decode(unwrap(message.content))["verb"], int(message.metadata.group_id)
        if self.before(*event) == "crash":
            return Message(Error(2, "No module named 'torch'"), reply_to=message)
        if name in self.away:
            return None
        config = {"folder": str(self.root / name), "data": str(self.files[name])}
        context = Context(1, node, config, RecordDict(), {"id": self.id, "version": self.version})
        self.asked.append((name, decode(unwrap(message.content))))
        reply = _site.app(message, context)
        self.sent.append((*event, decode(unwrap(reply.content))))
        return None if self.after(*event) == "lose" else reply

    def options(self, strategy="acfeddr", data=(), **more):
        spec = DataSpec(str(self.root / "data"), target="ill", **dict(data))
        usual = {"fraction": 1.0, "rounds": 6, "score_every": 2, "timeout": 0.01, "l2": 0.1}
        return RunOptions(spec, strategy, engine="local", **usual | more)

    def run(self, options, **more):
        self.order = Order(
            str(self.out), options, sorted(self.files), 30, roster=self.roster, **more
        )
        return self.carry_out(self.order)

    def resume(self, without=(), **changes):
        names = [name for name in self.order.sites if name not in without]
        options = replace(self.order.options, **changes)
        left_out = [*self.order.left_out, *without]
        self.order = replace(self.order, options=options, sites=names, left_out=left_out)
        return self.carry_out(replace(self.order, resume=True))

    def carry_out(self, order):
        self.id, self.spool = order.id, Spool.create(self.root / "flower", asdict(order))
        carry_out(self, self.spool, self.root)
        events = self.spool.receive()
        self.remarks = "\n".join(event.get("remark", "") for event in events)
        return events[-1]["status"], events[-1]["message"]


def pooled_root(net, names):
    """scikit-learn's answer on those sites' rows, prepared as all sites agreed."""
    shards = [s for s in load(net.options().data).shards if s.name in names]
    X, y = np.vstack([s.X for s in shards]), np.concatenate([s.y for s in shards])
    fit = LogisticRegression(C=1 / (0.1 * len(y)), solver="newton-cholesky", tol=1e-14).fit(X, y)
    return np.append(fit.coef_, fit.intercept_)
