"""Keep a server running: its SuperLink, the gate before it, and the sites' keys in it."""

import ssl
import threading

from fedroot._errors import InputError
from fedroot.server._deploy.hosting.address import LOOPBACK, Address, free_port
from fedroot.server._deploy.hosting.control import Control, ControlError
from fedroot.server._deploy.hosting.folders import ServerFolder, keep_private
from fedroot.server._deploy.hosting.gate import Gate, open_gate
from fedroot.server._deploy.hosting.processes import Child, environment, only_user, say

STARTS = 3  # tries before giving up, since another program may take the port we chose


def serve(folder: ServerFolder, stop: threading.Event, listen: Address | None = None) -> None:
    """Serve until `stop` is set. A SuperLink that ends is started again."""
    address = folder.address
    listen = listen or (address if address.is_loopback else Address("", address.port))
    _check_certificate(folder)
    with only_user(folder.path), listen.listen() as listener, open_gate(folder, listener) as gate:
        failures = 0
        while not stop.is_set():
            failures = 0 if _serve_once(folder, gate, stop) else failures + 1
            if failures == STARTS:
                raise InputError(f"The SuperLink does not start. See {folder.path}/superlink.log.")
            if not stop.is_set():
                say("The SuperLink ended. Starting it again.")
    say("The server has stopped.")


def superlink_command(folder: ServerFolder, port: int) -> list[str]:
    """What starts a SuperLink on loopback, with TLS, for the nodes whose keys it is given."""
    return [
        *("flower-superlink", "--host", LOOPBACK, "--port", str(port)),
        *("--ssl-ca-certfile", str(folder.authority)),
        *("--ssl-certfile", str(folder.certificate), "--ssl-keyfile", str(folder.key)),
        *("--enable-supernode-auth", "--disable-runtime-dependency-installation"),
    ]


def _serve_once(folder: ServerFolder, gate: Gate, stop: threading.Event) -> bool:
    """Run one SuperLink to its end, and return whether it came up.

    It keeps its state in memory, so no site's update reaches the server's disk through it.
    """
    port = free_port()
    control = Control(folder, port)
    control.withdraw()
    with open(folder.path / "superlink.log", "ab") as log:
        link = Child(superlink_command(folder, port), environment(folder.home), log)
    try:
        while not control.ready():
            if stop.wait(0.2) or not link.running:
                return stop.is_set()
        registry = _Registry(control)
        registry.refresh()
        gate.upstream = f"https://{LOOPBACK}:{port}"
        control.announce()
        say(f"The server is ready for {len(registry.nodes)} sites at {folder.address}.")
        while link.running and not stop.wait(0.5):
            registry.refresh()
        return True
    finally:
        gate.disconnect()
        control.withdraw()
        link.stop()


class _Registry:
    """Keeps the keys that the SuperLink accepts equal to those in the server's folder."""

    def __init__(self, control: Control) -> None:
        self.control = control
        self.nodes: dict[tuple[str, str], int] = {}  # (name, key) -> node id
        self.wanted: set[tuple[str, str]] | None = None

    def refresh(self) -> None:
        try:
            wanted = {(name, key) for name, key in self.control.folder.sites().items() if key}
        except InputError:
            return  # Someone is editing the file. The keys stay as they were.
        if wanted == self.wanted:
            return
        for site in self.nodes.keys() - wanted:
            try:
                self.control.unregister(self.nodes[site])
            except ControlError as error:
                say(f"Could not shut {site[0]} out yet: {error}")
                return
            del self.nodes[site]
            say(f"The key of {site[0]} is no longer accepted.")
        for site in wanted - self.nodes.keys():
            self._register(site)
        self.wanted = wanted

    def _register(self, site: tuple[str, str]) -> None:
        name, key = site
        try:
            self.nodes[site] = self.control.register(key, name)
        except ControlError as error:  # A SuperLink never takes back a key that it shut out.
            say(f"Could not let {name} in; restart the server to try again. {error}")
        else:
            if self.wanted is not None:
                say(f"The key of {name} is accepted from now on.")


def _check_certificate(folder: ServerFolder) -> None:
    try:
        keep_private(folder.key)
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(folder.certificate, folder.key)
    except OSError:
        raise InputError(
            f"server.crt or server.key in {folder.path} is missing or damaged. "
            "Restore them, or make new folders with `fedroot deploy init`."
        ) from None
