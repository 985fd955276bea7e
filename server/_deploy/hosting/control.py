"""Talk to a server's SuperLink from the same machine."""

import json
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

import httpx
import tomli_w

from fedroot import __version__
from fedroot._errors import InputError
from fedroot._flower import ControlApi
from fedroot._store import write_whole
from fedroot.server._deploy.hosting.address import LOOPBACK
from fedroot.server._deploy.hosting.folders import ServerFolder


class ControlError(InputError):
    """The SuperLink did not do as it was asked."""


class Control:
    """The SuperLink that `fedroot deploy start` runs from a server's folder."""

    def __init__(self, folder: ServerFolder, port: int | None = None) -> None:
        self.folder, self._port = folder, port  # Without a port, the one that was announced.
        self._notice = folder.home / "running.json"

    def announce(self) -> None:
        """Tell other commands that the server is ready."""
        write_whole(self._notice, json.dumps({"port": self._port}).encode())

    def withdraw(self) -> None:
        """Tell other commands that the server is not ready."""
        self._notice.unlink(missing_ok=True)

    def ready(self) -> bool:
        """Whether this deployment's SuperLink is up."""
        if (address := self._address()) is None:
            return False
        url = f"https://{address}/health"
        try:
            reply = httpx.get(url, verify=self.folder.trust(), trust_env=False, timeout=30)
        except httpx.TransportError:
            return False
        return reply.is_success

    def require_ready(self) -> None:
        """Refuse to go on without a server."""
        if not self.ready():
            raise ControlError(
                f"The server of {self.folder.path} is not running here, or not ready yet. "
                "Start it with `fedroot deploy start`, and run this on the same machine."
            )

    def register(self, public_key: str, name: str) -> int:
        """Let a key in under a site's name, and return its node id."""
        with self._api() as api:
            return api.register(public_key, name)

    def unregister(self, node: int) -> None:
        """Shut a node out."""
        with self._api() as api:
            api.unregister(node)

    def connected(self) -> set[str]:
        """The sites that the SuperLink has heard from in the last minute."""
        with self._api() as api:
            return api.online()

    def start(self, files: Mapping[str, str]) -> int:
        """Run the Flower app that has these texts as its files, and return the run's id."""
        with self._api() as api:
            return api.start({name: text.encode() for name, text in files.items()})

    def submit(self, config: Mapping[str, Any]) -> int:
        """Run fedroot's own app with this run configuration.

        The bundle names the two apps and holds no code: each machine runs the fedroot it has.
        """
        components = {
            "serverapp": "fedroot.server._deploy.app:app",
            "clientapp": "fedroot.clients._site.app:app",
        }
        project = {"name": "fedroot", "version": __version__}
        project |= {"description": "A deployed fedroot run", "license": "Apache-2.0"}
        app = {"publisher": "fedroot", "components": components, "config": dict(config)}
        text = tomli_w.dumps({"project": project, "tool": {"flwr": {"app": app}}})
        return self.start({"pyproject.toml": text})

    def has_ended(self, run: int) -> bool:
        """Whether Flower's run is over."""
        with self._api() as api:
            return api.has_ended(run)

    def _address(self) -> str | None:
        try:
            return f"{LOOPBACK}:{self._port or json.loads(self._notice.read_bytes())['port']}"
        except FileNotFoundError:
            return None

    @contextmanager
    def _api(self) -> Iterator[ControlApi]:
        if (address := self._address()) is None:
            raise ControlError(f"The server of {self.folder.path} has stopped.")
        try:
            with closing(ControlApi(address, self.folder.authority)) as api:
                yield api
        except httpx.HTTPStatusError as error:
            raise ControlError(f"The SuperLink refuses: {error.response.text[:300]}") from None
        except httpx.HTTPError as error:
            raise ControlError(f"The SuperLink does not answer: {error}") from None
