"""A deployment of real processes, with a network namespace for each host where that is allowed."""

import contextlib
import ctypes
import functools
import io
import json
import os
import shutil
import signal
import subprocess
from types import SimpleNamespace

import psutil

from fedroot.server._deploy.hosting import folders
from fedroot.server._deploy.hosting.address import free_port
from fedroot.server._deploy.hosting.control import Control
from fedroot.server._deploy.hosting.processes import Child
from tests.command import fedroot as here
from tests.deploy.helpers import FEDROOT, wait_for

SERVER = "server"
PROJECT = """
[project]
name = "{1}"
version = "1.0.0"
[tool.flwr.app]
publisher = "{0}"
components = {{serverapp = "its_server:app", clientapp = "its_client:app"}}
"""
SERVER_APP = """
import json, os, pathlib, time
from flwr.app import Message, RecordDict
from flwr.serverapp import ServerApp
from fedroot.server._deploy.delivery import Delivery

app, ignore = ServerApp(), lambda *_: None

@app.main()
def main(grid, context):
    while len(nodes := grid.get_node_ids()) < {sites}:
        time.sleep(0.1)
    delivery = Delivery(grid, pathlib.Path(os.environ["FLWR_HOME"]))
{main}
    pathlib.Path({result!r}).write_text(json.dumps(found))
"""
CLONE_NEWNET = 0x40000000


@functools.cache
def namespaces_allowed():
    if not all(map(shutil.which, ("unshare", "nsenter", "ip"))):
        return False
    probe = "ip link add name hub type bridge && ip link add type veth && nsenter -t $$ -n true"
    return subprocess.run(["unshare", "-n", "sh", "-c", probe], capture_output=True).returncode == 0


class Hosts:
    """A server and sites on one switch, with no way out. Without namespaces, all are loopback."""

    def __init__(self, stack, sites=()):
        self.stack, self.holders, self.ports = stack, {}, {}
        self.ip = "10.0.0.1" if namespaces_allowed() else "127.0.0.1"
        if not namespaces_allowed():
            return
        self.add(SERVER)
        self.ip_commands(
            SERVER, "link add name hub up type bridge", f"address add {self.ip}/24 dev hub"
        )
        for number, site in enumerate(sites, 2):
            self.add(site)
            self.ports[site] = port = f"port{number}"
            peer = f"peer name eth0 netns {self.holders[site]}"
            self.ip_commands(SERVER, f"link add name {port} up master hub type veth {peer}")
            self.ip_commands(site, f"address add 10.0.0.{number}/24 dev eth0", "link set eth0 up")

    def add(self, host):
        holder = Child(["unshare", "-n", "sleep", "100000"], os.environ, subprocess.DEVNULL)
        self.stack.callback(holder.stop)
        self.holders[host] = pid = holder.process.pid
        ours = os.readlink("/proc/self/ns/net")
        wait_for(lambda: os.readlink(f"/proc/{pid}/ns/net") != ours, "a namespace")
        self.ip_commands(host, "link set lo up")

    def ip_commands(self, host, *commands):
        for command in commands:
            subprocess.run([*self.on(host), "ip", *command.split()], check=True)

    def on(self, host):
        """What to put before a command to run it on that host."""
        return ["nsenter", "-t", str(self.holders[host]), "-n"] if self.holders else []

    @contextlib.contextmanager
    def inside(self, host):
        """Move this thread to that host for a while, which spares a command its imports."""
        if not self.holders:
            yield
            return
        setns = ctypes.CDLL(None).setns
        with (
            open("/proc/thread-self/ns/net") as ours,
            open(f"/proc/{self.holders[host]}/ns/net") as theirs,
        ):
            assert setns(theirs.fileno(), CLONE_NEWNET) == 0
            try:
                yield
            finally:
                assert setns(ours.fileno(), CLONE_NEWNET) == 0


class Deployment:
    """Made, started and used through the command line alone."""

    def __init__(self, stack, root, files, *options, before_start=lambda folder: None):
        self.stack, self.root, self.files, self.started = stack, root, files, {}
        self.hosts = Hosts(stack, files)
        self.address = f"{self.hosts.ip}:{free_port()}"
        init = ["deploy", "init", self.address, *files, *options, "--out", root / "deployment"]
        assert here(*init) == 0
        self.server = root / "deployment" / "server"
        sites = (root / "deployment" / "sites").iterdir()
        self.folders = {folders.open_folder(path).settings()["name"]: path for path in sites}
        stack.callback(self.stop_all)
        self.start(SERVER)
        self.wait_until_said(SERVER, "is ready")
        for name in files:
            before_start(self.folders[name])
            self.start(name)
        for name in files:
            self.wait_until_said(name, "Connected")

    def spawn(self, name, host, *command, env=os.environ):
        with open(self.root / f"{name}.log", "wb") as log:
            self.started[name] = Child([*self.hosts.on(host), *map(str, command)], env, log)
        return self.started[name]

    def start(self, host):
        folder = (
            [self.server] if host == SERVER else [self.folders[host], "--data", self.files[host]]
        )
        return self.spawn(host, host, *FEDROOT, "deploy", "start", *folder)

    def kill(self, site):
        """End all of a site's processes at once, with no chance to take leave."""
        top = psutil.Process(self.started[site].process.pid)
        everyone = [top, *top.children(recursive=True)]
        for number in (signal.SIGSTOP, signal.SIGKILL):
            for process in everyone:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.send_signal(number)
        self.started[site].process.wait()

    def stop_all(self):
        for child in self.started.values():
            child.terminate()
        for child in self.started.values():
            child.stop(grace=30)

    def log(self, name):
        return (self.root / f"{name}.log").read_text()

    def wait_until_said(self, name, text, times=1):
        def said():
            running = self.started[name].running
            found = self.log(name).count(text) >= times
            assert found or running, self.log(name)
            return found

        wait_for(said, f"{name} to say {text!r}")

    def fedroot(self, *arguments, status=0):
        """Run a command on the server's host, and return its `stdout` and `stderr`."""
        with (
            self.hosts.inside(SERVER),
            contextlib.redirect_stdout(io.StringIO()) as out,
            contextlib.redirect_stderr(io.StringIO()) as err,
        ):
            assert here(*arguments) == status, out.getvalue() + err.getvalue()
        return SimpleNamespace(stdout=out.getvalue(), stderr=err.getvalue())

    def run_app(self, name, main, client=""):
        """Run a Flower app whose ServerApp has the lines `main`, and return what they `found`."""
        result = self.root / "found.json"
        result.unlink(missing_ok=True)
        files = {
            "pyproject.toml": PROJECT.format(*name.split("/")),
            "its_server.py": SERVER_APP.format(
                sites=len(self.files), main=main, result=str(result)
            ),
            "its_client.py": client,
        }
        with self.hosts.inside(SERVER):
            control = Control(folders.ServerFolder.open(self.server))
            run = control.start(files)
            wait_for(lambda: control.has_ended(run), "the app to end")
        assert result.exists(), (self.server / "superlink.log").read_text()[-3000:]
        return json.loads(result.read_text())

    def flower_of(self, host):
        """The process id of the host's SuperLink or SuperNode."""
        return int(subprocess.check_output(["pgrep", "-P", str(self.started[host].process.pid)]))

    @contextlib.contextmanager
    def link_cut(self, site):
        """Pull the site's cable. On loopback there is none, so its SuperNode is frozen."""
        if port := self.hosts.ports.get(site):
            self.hosts.ip_commands(SERVER, f"link set {port} down")
            yield
            self.hosts.ip_commands(SERVER, f"link set {port} up")
        else:
            with self.frozen(site):
                yield

    @contextlib.contextmanager
    def frozen(self, site):
        os.kill(node := self.flower_of(site), signal.SIGSTOP)
        try:
            yield
        finally:
            os.kill(node, signal.SIGCONT)
