"""Flower's SuperNode in the isolation mode `process`, in which it starts no ClientApp itself.

The command `flower-supernode --isolation process` would hand each message over on a loopback port
that every user of the machine can reach, and then look for the reply twice a second. So this runs
the loop behind that command, and takes each message from the SuperNode's own state.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import httpx
from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey
from flwr.app import Context, Message
from flwr.common.constant import ISOLATION_MODE_PROCESS
from flwr.proto.fleet_pb2 import DeactivateNodeRequest
from flwr.supercore.inflatable.inflatable_utils import pull_and_inflate_object_from_tree
from flwr.supercore.interceptors import RuntimeVersionHttpInterceptor
from flwr.supercore.object_store import ObjectStore, ObjectStoreFactory
from flwr.supernode.fleet_http_client import FleetHttpClient
from flwr.supernode.node_auth_http_interceptor import NodeAuthHttpInterceptor
from flwr.supernode.nodestate import NodeStateFactory
from flwr.supernode.nodestate.in_memory_nodestate import InMemoryNodeState
from flwr.supernode.start_client_internal import start_client_internal

# Takes a request, its context, and the publisher and name of the app that sent it.
Answer = Callable[[Message, Context, str], Message]


def run_supernode(
    address: str,
    authority: bytes,
    key: EllipticCurvePrivateKey,
    answer: Answer,
    connected: Callable[[int], None],
) -> None:
    """Serve until the connection ends. `connected` is told the node's id once it is let in."""
    factory = NodeStateFactory(ObjectStoreFactory())
    factory.state_instance = _State(factory.objectstore_factory.store(), answer, connected)
    start_client_internal(
        state_factory=factory,
        server_address=address,
        node_config={},
        root_certificates=authority,
        authentication_keys=(key, key.public_key()),
        isolation=ISOLATION_MODE_PROCESS,
        runtime_dependency_install=False,
    )


def sign_off(address: str, authority: bytes, key: EllipticCurvePrivateKey, node: int) -> None:
    """Tell the SuperLink, if it can be reached, that this node is no longer connected."""
    interceptors: list[Any] = [
        RuntimeVersionHttpInterceptor(component_name="SuperNode"),
        NodeAuthHttpInterceptor(key, key.public_key()),
    ]
    client = FleetHttpClient.from_server_address(address, False, authority, interceptors)
    with client, suppress(httpx.HTTPError):
        client.DeactivateNode(DeactivateNodeRequest(node_id=node))


class _State(InMemoryNodeState):
    """Answers the waiting request when the SuperNode looks for its reply."""

    def __init__(self, store: ObjectStore, answer: Answer, connected: Callable[[int], None]):
        super().__init__(store)
        self._answer, self._connected = answer, connected

    def set_node_id(self, node_id: int | None) -> None:
        super().set_node_id(node_id)
        self._connected(self.get_node_id())

    def store_fab(self, fab: Any) -> str:
        """The app's bundle is dropped here. It is never written to disk, installed or imported."""
        return fab.hash_str

    def create_task(self, *_: Any, **__: Any) -> int:
        """Nobody else takes tasks from this state, so none is kept."""
        return 1

    def get_messages_legacy(self, **filters: Any) -> Sequence[Message]:
        for envelope in super().get_messages_legacy(is_reply=False):
            self._serve(envelope.metadata.message_id, envelope.metadata.run_id)
        return super().get_messages_legacy(**filters)

    def _serve(self, message_id: str, run_id: int) -> None:
        store, run = self.object_store, self.get_run(run_id)
        assert run is not None
        context = self.get_run_series_context(run.series_id)
        assert context is not None
        request = pull_and_inflate_object_from_tree(
            store.get_object_tree(message_id),
            lambda object_id: store.get(object_id) or b"",
            store.delete,
            return_type=Message,
        )
        request.metadata.__dict__["_message_id"] = message_id
        self.record_message_processing_start(message_id)
        reply = self._answer(request, context, run.fab_id)
        self.record_message_processing_end(message_id)
        reply.metadata.__dict__["_message_id"] = reply.object_id
        self._store_generated_message(reply)
        self.store_message(reply)
