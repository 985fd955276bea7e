"""A site's SuperNode: `python -m fedroot.server._deploy.hosting.node SITE`.

It holds the connection and never opens the data. Requests go to the site's worker, a process that
runs the fedroot installed here, whatever code the server's app may have brought.
"""

import os
import socket
import subprocess
import sys
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

from flwr.app import Context, Error, Message

from fedroot._flower import APP_FAILED, APP_REFUSED, ensure_identity, run_supernode, sign_off
from fedroot._store import write_whole
from fedroot.server._deploy.hosting.folders import SiteFolder
from fedroot.server._deploy.hosting.processes import Child

OUR_APP = "fedroot/fedroot"  # its publisher and name


class Worker:
    """The site's worker, which is started when there is a request and ends when it is idle."""

    def __init__(self, folder: SiteFolder) -> None:
        self._folder = folder
        self._running: tuple[Child, Connection] | None = None

    def answer(self, request: Message, context: Context, app: str) -> Message:
        """The worker's reply, or an error if the app is foreign or the request has killed it."""
        if app != OUR_APP:
            print(f"fedroot: Refused a request of the Flower app {app!r}.", flush=True)
            reason = "This site runs only what it has installed, and loads no app from the server."
            return Message(Error(APP_REFUSED, reason), reply_to=request)
        context.node_config = {"folder": str(self._folder.path)}
        if isinstance(data := self._folder.settings().get("data"), str):
            context.node_config["data"] = data
        while True:  # A worker that has ended for want of requests gets a successor.
            fresh = self._running is None
            child, pipe = self._running = self._running or self._start()
            with suppress(OSError, EOFError):
                pipe.send((request, context))
                return pipe.recv()
            pipe.close()
            with suppress(subprocess.TimeoutExpired):
                child.process.wait(5)
            child.stop()
            self._running = None
            if fresh:
                reason = f"The site's worker ended with status {child.process.returncode}."
                return Message(Error(APP_FAILED, reason), reply_to=request)

    def _start(self) -> tuple[Child, Connection]:
        ours, theirs = socket.socketpair()
        with theirs:
            command = [sys.executable, "-Pm", "fedroot.clients._site.worker"]
            child = Child(command, os.environ, sys.stdout, stdin=theirs.fileno())
        return child, Connection(ours.detach())


def main(folder: SiteFolder) -> None:
    """Connect, and serve until the connection ends or the process is asked to."""
    ensure_identity()
    address, authority = str(folder.address), folder.authority.read_bytes()
    key = folder.private_key()
    # The SuperLink counts a node that crashed as connected for a minute, and turns its key away.
    # This file outlives only a crash, so a copy of the folder that runs elsewhere is not cut off.
    notice = folder.home / "connected"
    with suppress(OSError, ValueError):
        sign_off(address, authority, key, int(notice.read_bytes()))
    try:
        run_supernode(
            address,
            authority,
            key,
            answer=Worker(folder).answer,
            connected=lambda node: write_whole(notice, str(node).encode()),
        )
    finally:
        notice.unlink(missing_ok=True)


if __name__ == "__main__":
    main(SiteFolder.open(Path(sys.argv[1])))
