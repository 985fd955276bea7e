"""Talk to a server's SuperLink from the same machine, through the `flwr` command."""

import json
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import httpx
import tomli_w

from fedroot import __version__
from fedroot._errors import InputError
from fedroot._files import write_whole
from fedroot.server._deploy.address import LOOPBACK
from fedroot.server._deploy.folders import ServerFolder
from fedroot.server._deploy.processes import environment

CONNECTION = "fedroot"


class ControlError(InputError):
    """The SuperLink did not do as it was asked."""


class Control:
    """The SuperLink that `fedroot deploy start` runs from a server's folder."""

    def __init__(self, folder: ServerFolder) -> None:
        self.folder = folder
        self._notice = folder.home / "running.json"

    def point_at(self, port: int) -> None:
        """Make the SuperLink on this port the only one that `flwr` knows in this folder."""
        link = {"address": f"{LOOPBACK}:{port}", "root-certificates": str(self.folder.authority)}
        config = {"superlink": {"default": CONNECTION, CONNECTION: link}}
        write_whole(self.folder.home / "config.toml", tomli_w.dumps(config).encode())

    def announce(self, port: int, nodes: Mapping[str, str]) -> None:
        """Tell other commands that the server is ready, and under which id it knows each site."""
        write_whole(self._notice, json.dumps({"port": port, "nodes": nodes}).encode())

    def withdraw(self) -> None:
        """Tell other commands that the server is not ready."""
        self._notice.unlink(missing_ok=True)

    def answers(self, port: int) -> bool:
        """Whether this deployment's SuperLink listens on the port."""
        url = f"https://{LOOPBACK}:{port}/health"
        try:
            reply = httpx.get(url, verify=self.folder.trust(), trust_env=False, timeout=30)
        except httpx.TransportError:
            return False
        return reply.is_success

    def ready(self) -> bool:
        """Whether the server is up and has registered its sites."""
        notice = self._read_notice()
        return notice is not None and self.answers(notice["port"])

    def require_ready(self) -> None:
        """Refuse to go on without a server."""
        if not self.ready():
            raise ControlError(
                f"The server of {self.folder.path} is not running here, or not ready yet. "
                "Start it with `fedroot deploy start`, and run this on the same machine."
            )

    def register(self, public_key: str, name: str) -> str:
        """Let a key in under a site's name, and return its node id."""
        with tempfile.TemporaryDirectory() as scratch:
            file = Path(scratch, "site.pub")
            file.write_text(public_key)
            return str(self._flwr("supernode", "register", f"--name={name}", str(file))["node-id"])

    def unregister(self, node: str) -> None:
        """Shut a node out."""
        self._flwr("supernode", "unregister", node)

    def connected(self) -> set[str]:
        """The sites that the SuperLink has heard from in the last minute."""
        nodes = self._flwr("supernode", "list")["nodes"]
        online = {node["node-id"] for node in nodes if node["status"] == "online"}
        notice = self._read_notice() or {"nodes": {}}
        return {name for name, node in notice["nodes"].items() if node in online}

    def start(self, app: Path) -> str:
        """Run the Flower app in the folder `app`, and return the run's id."""
        return self._flwr("run", str(app))["run-id"]

    def submit(self, config: Mapping[str, Any]) -> str:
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
        with tempfile.TemporaryDirectory() as scratch:
            text = tomli_w.dumps({"project": project, "tool": {"flwr": {"app": app}}})
            Path(scratch, "pyproject.toml").write_text(text, encoding="utf-8")
            return self.start(Path(scratch))

    def ended(self, run: str) -> str | None:
        """Flower's account of why a run ended, or None while it has not."""
        (entry,) = self._flwr("list", "--run-id", run)["runs"]
        if not entry["status"].startswith("finished"):
            return None
        return f"{entry['status']} ({entry['status-details']})"

    def stop(self, run: str) -> None:
        """End a run."""
        self._flwr("stop", run)

    def _read_notice(self) -> dict[str, Any] | None:
        try:
            return json.loads(self._notice.read_bytes())
        except FileNotFoundError:
            return None

    def _flwr(self, *arguments: str) -> dict[str, Any]:
        done = subprocess.run(
            ["flwr", *arguments, CONNECTION, "--format", "json"],
            env=environment(self.folder.home),
            cwd=self.folder.home,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            start_new_session=True,  # Ctrl-C is for our caller to handle
        )
        try:
            answer = json.JSONDecoder().raw_decode(done.stdout, done.stdout.index("{"))[0]
        except ValueError:
            answer = {"error-message": done.stderr or done.stdout}
        if not answer.get("success"):
            reason = " ".join(str(answer.get("error-message")).split())[-300:]
            raise ControlError(f"`flwr {arguments[0]}` failed: {reason}")
        return answer
