"""A SuperLink's Control API, called from this process. Each `flwr` command would take a second."""

from collections.abc import Mapping
from hashlib import sha256
from pathlib import Path

from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, load_ssh_public_key
from flwr.proto import control_pb2 as calls
from flwr.proto.fab_pb2 import Fab
from flwr.supercore.control import ControlHttpClient
from flwr.supercore.interceptors import RuntimeVersionHttpInterceptor


class ControlApi:
    """One connection. Its calls raise `httpx.HTTPError`."""

    def __init__(self, address: str, authority: Path) -> None:
        self._client = ControlHttpClient.from_server_address(
            address, False, authority.read_bytes(), [RuntimeVersionHttpInterceptor("flwr CLI")]
        )
        self._client._client._mounts.clear()  # Loopback must not go through a web proxy.

    def close(self) -> None:
        self._client.close()

    def register(self, ssh_key: str, name: str) -> int:
        """Let a public key in, and return the id of its node."""
        key = load_ssh_public_key(ssh_key.encode())
        pem = key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
        request = calls.RegisterNodeRequest(public_key=pem, name=name)
        return self._client.RegisterNode(request).node_id

    def unregister(self, node: int) -> None:
        self._client.UnregisterNode(calls.UnregisterNodeRequest(node_id=node))

    def online(self) -> set[str]:
        """The names of the nodes that are connected."""
        nodes = self._client.ListNodes(calls.ListNodesRequest()).nodes_info
        return {node.name for node in nodes if node.status == "online"}

    def start(self, files: Mapping[str, bytes]) -> int:
        """Run the Flower app that is made of these files, and return the run's id."""
        from flwr.cli.build import build_fab_from_files

        bundle, _ = build_fab_from_files(files)
        request = calls.StartRunRequest(
            fab=Fab(hash_str=sha256(bundle).hexdigest(), content=bundle)
        )
        return self._client.StartRun(request).run_id

    def has_ended(self, run: int) -> bool:
        found = self._client.ListRuns(calls.ListRunsRequest(run_id=run)).run_dict
        return run not in found or found[run].status.status == "finished"
