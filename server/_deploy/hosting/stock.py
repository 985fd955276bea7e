"""Flower's own deployment on loopback, with no gate and no worker of ours, to measure against."""

import contextlib
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from fedroot._errors import InputError
from fedroot.server._deploy.hosting import folders
from fedroot.server._deploy.hosting.address import LOOPBACK, Address, free_port
from fedroot.server._deploy.hosting.control import Control
from fedroot.server._deploy.hosting.processes import Child, environment
from fedroot.server._deploy.hosting.rehearsal import START_SECONDS
from fedroot.server._deploy.hosting.superlink import superlink_command


@contextlib.contextmanager
def running_stock(nodes: int, out: Path) -> Iterator[Control]:
    """A SuperLink, and SuperNodes in Flower's default mode, with TLS and keys as ours have."""
    address = Address(LOOPBACK, free_port())
    server, sites = folders.create(address, [f"node-{i}" for i in range(nodes)], out)
    control = Control(server, address.port)
    with contextlib.ExitStack() as stack:

        def start(folder: folders.Folder, *command: str | Path) -> Child:
            child = Child(command, environment(folder.home), subprocess.DEVNULL)
            stack.callback(child.stop, grace=0)
            return child

        link = start(server, *superlink_command(server, address.port))
        deadline = time.monotonic() + START_SECONDS
        while not control.ready():
            if not link.running or time.monotonic() > deadline:
                raise InputError("Flower's SuperLink did not start.")
            time.sleep(0.2)
        for name, site in sites.items():
            control.register(site.public_key(), name)
            start(
                *(site, "flower-supernode", "--superlink", str(address)),
                *("--root-certificates", site.authority, "--auth-supernode-private-key", site.key),
                *("--host", LOOPBACK, "--port", str(free_port())),
            )
        yield control
