"""Start Flower's programs so that they call no one, and so that they end when we do."""

import contextlib
import os
import signal
import subprocess
import sys
import sysconfig
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from filelock import FileLock, Timeout

from fedroot._errors import InputError
from fedroot._store import cannot_write

# On Linux the child asks the kernel for a SIGTERM when its parent dies, by kill -9 too.
_DIE_WITH_PARENT = """\
import ctypes, os, sys
ctypes.CDLL(None).prctl(1, 15)
if os.getppid() == int(sys.argv[1]):
    os.execvp(sys.argv[2], sys.argv[2:])
"""


def environment(home: Path) -> dict[str, str]:
    """The environment for Flower's programs, with their files in `home` and not in ~/.flwr.

    Telemetry and the update check are already off, since `import fedroot` set them so.
    """
    env = dict(os.environ)
    # Flower's programs start each other by name, also when our environment is not activated.
    scripts = [sysconfig.get_path("scripts"), sysconfig.get_path("scripts", "posix_user")]
    env["PATH"] = os.pathsep.join([scripts[0], env.get("PATH", os.defpath), scripts[1]])
    env["FLWR_HOME"] = str(home)
    env["FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION"] = "1"
    env["PYTHONUNBUFFERED"] = "1"
    env.setdefault("FLWR_SUPEREXEC_TASK_POLL_INTERVAL", "0.25")
    # They talk to each other on loopback, which must not go through a site's web proxy.
    bypass = env.get("no_proxy") or env.get("NO_PROXY")
    if bypass != "*":
        env["no_proxy"] = env["NO_PROXY"] = ",".join(filter(None, [bypass, "127.0.0.1"]))
    return env


class Child:
    """A program in a process group of its own. Start it from a thread that outlives it."""

    def __init__(
        self,
        command: Sequence[str | Path],
        env: Mapping[str, str],
        output: IO[Any] | int | None,
        stdin: int = subprocess.DEVNULL,
    ) -> None:
        if sys.platform == "linux":
            command = [sys.executable, "-ISc", _DIE_WITH_PARENT, str(os.getpid()), *command]
        self.process = subprocess.Popen(
            command,
            env=env,
            stdin=stdin,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )

    @property
    def running(self) -> bool:
        """Whether the program has not ended yet."""
        return self.process.poll() is None

    def terminate(self) -> None:
        """Ask the program to end."""
        self.process.terminate()

    def stop(self, grace: float = 8.0) -> None:
        """End the program and whatever it started, by force after `grace` seconds."""
        self.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(grace)
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()


@contextlib.contextmanager
def stop_on_signal() -> Iterator[threading.Event]:
    """An event that Ctrl-C or SIGTERM sets, in place of ending the process."""
    stop = threading.Event()
    signals = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # as it is under nohup
        signals.append(signal.SIGHUP)
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in signals}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def only_user(folder: Path) -> Iterator[None]:
    """Hold `folder` for this process. The system lets go when the process ends, in any way."""
    lock = FileLock(folder / "flower" / "start.lock", timeout=0)
    try:
        (folder / "flower").mkdir(exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"{folder} is already started. Stop that process first.") from None
    except OSError as error:
        raise cannot_write(folder, error) from error
    try:
        yield
    finally:
        lock.release()


def say(text: str) -> None:
    """Write one line of a long-running command's log."""
    print(time.strftime("%Y-%m-%d %H:%M:%S"), text, file=sys.stderr, flush=True)
