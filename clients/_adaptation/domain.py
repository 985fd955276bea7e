"""A client that keeps its numerical resolvent inside a box around T's domain."""

from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import BoxSetup, BoxStep, WrappedReply
from fedroot.clients._runtime import CheckedOperator, Client, Inner


@stored("box-client", "box")
class BoxClient(Client):
    box: Array | None = None

    def setup(self, G: CheckedOperator, request: BoxSetup, inner: Inner) -> WrappedReply:
        self.box = request.box
        return WrappedReply(inner=inner(G.within(self.box)))

    def step(self, G: CheckedOperator, request: BoxStep, inner: Inner) -> WrappedReply:
        return WrappedReply(inner=inner(G.within(self.box)))
