"""Keep a site's SuperNode running, and say in plain words what it is doing."""

import subprocess
import sys
import threading
from collections.abc import Sequence
from typing import IO

from fedroot._errors import InputError
from fedroot.server._deploy.hosting.folders import SiteFolder
from fedroot.server._deploy.hosting.offer import choose_data, notices
from fedroot.server._deploy.hosting.processes import Child, environment, only_user, say

OURS = "fedroot: "  # starts the lines in which the worker tells what it sent

# What a SuperNode prints, and what it means.
EVENTS = {
    "SuperNode ID:": "Connected to {address}.",
    "Connection successful": "Connected to {address}.",
    "Connection attempt failed": "Cannot reach {address}. Trying again.",
    "CERTIFICATE_VERIFY_FAILED": (
        "{address} does not show this deployment's certificate, so nothing is sent to it. "
        "Check the address, and that this folder and the server's were made together."
    ),
    "Failed to activate": (
        "The server turns this key away. Either it has not admitted the key, or it counts the site "
        "as connected from another copy of this folder. Trying again."
    ),
}


def serve(folder: SiteFolder, stop: threading.Event, data: Sequence[str] = ()) -> None:
    """Serve `data`, or what was given last time, until `stop` is set.

    A SuperNode ends when the server restarts or turns it away, and is then started again.
    """
    folder.trust()
    folder.public_key()
    with only_user(folder.path):
        before, offer = folder.settings(), choose_data(folder, data)
        try:
            for notice in notices(folder):
                say(notice)
        except InputError:
            folder.update(format=before["format"], data=before.get("data"))
            raise
        for name, path in offer.items():
            say(f"The site {folder.settings()['name']} serves {path}{name and f' as {name}'}.")
        narrator = _Narrator(folder)
        while not stop.is_set():
            command = [
                sys.executable,
                "-Pm",
                "fedroot.server._deploy.hosting.node",
                str(folder.path),
            ]
            node = Child(command, environment(folder.home), subprocess.PIPE)
            reader = threading.Thread(target=narrator.read, args=[node.process.stdout], daemon=True)
            reader.start()
            try:
                while node.running and not stop.wait(0.2):
                    pass
            finally:
                node.stop()
            reader.join(5)
            if not stop.is_set():
                stop.wait(narrator.ended())
    say("The site has stopped.")


class _Narrator:
    """Copies a SuperNode's output to supernode.log, and tells each change of state once."""

    def __init__(self, folder: SiteFolder) -> None:
        self.log = folder.path / "supernode.log"
        self.address = folder.address
        self.told = ""
        self.explained = False
        self.pause = 1.0

    def read(self, output: IO[bytes]) -> None:
        with output:
            for raw in output:
                self._hear(raw.decode(errors="replace").rstrip())
                try:
                    with open(self.log, "ab") as log:
                        log.write(raw)
                except OSError:
                    pass  # A full disk must not leave the SuperNode blocked on its output.

    def ended(self) -> float:
        """Note that the SuperNode ended, and return how long to wait before the next one."""
        if not self.explained:
            self._tell(
                "The SuperNode ended, as it does if the server restarts or a clock is wrong. "
                f"Starting it again. See {self.log}."
            )
        pause, self.pause, self.explained = self.pause, min(2 * self.pause, 10.0), False
        return pause

    def _hear(self, line: str) -> None:
        if line.startswith(OURS):
            say(line.removeprefix(OURS))
            return
        for sign, meaning in EVENTS.items():
            if sign in line:
                self.explained = not meaning.startswith("Connected")
                self.pause = self.pause if self.explained else 1.0
                self._tell(meaning.format(address=self.address))

    def _tell(self, text: str) -> None:
        if text != self.told:
            self.told = text
            say(text)
