"""A connection to Ray that stays on loopback, calls no one, and leaves the process as it was.

Ray's non-public names are used here and nowhere else.
"""

import logging
import os
import shlex
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from unittest import mock

import ray
from ray._private import node, ray_constants

from fedroot._errors import FedrootError, InputError

_CLUSTER_MODE = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"
_CONNECT_SECONDS = 10


@contextmanager
def ray_session(address: str | None, workers: int) -> Iterator[None]:
    """Use the Ray that the caller started, else the cluster at `address`, else a private one."""
    if ray.is_initialized():
        yield
        return
    with ExitStack() as stack:
        handler = signal.getsignal(signal.SIGTERM)
        if handler is not None and threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, handler)
        stack.callback(ray.shutdown)
        if address:
            _connect(address)
        else:
            _start(workers)
        yield


def _connect(address: str) -> None:
    host, _, port = address.rpartition(":")
    try:
        if port.isdigit() and "://" not in host:
            # Ray would go on retrying a wrong address for minutes.
            socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
        ray.init(address, logging_level=logging.ERROR)
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(
            f"No Ray cluster answers at {address} ({error}). Give the head's HOST:PORT."
        ) from error


@contextmanager
def private_ray() -> Iterator[None]:
    """A Ray that is started in this block listens on loopback only, and calls no one."""
    with (
        # Outside cluster mode Ray listens on loopback only.
        mock.patch.dict(os.environ, {_CLUSTER_MODE: "0"}),
        mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
        # The API server only serves the dashboard and usage statistics. Even with both off, it
        # sends requests to the cloud providers' metadata addresses.
        mock.patch.object(node.Node, "start_api_server", lambda *args, **kwargs: None),
    ):
        yield


def without_runtime_env() -> AbstractContextManager[object]:
    """Make `ray.init` ignore a runtime environment, if Python's path needs quoting.

    Ray starts the workers of one through a shell, unquoted, and then waits for them for ever.
    Flower's runtime asks for one only to pass on PYTHONPATH, which local workers inherit anyway.
    """
    if shlex.quote(sys.executable) == sys.executable:
        return nullcontext()
    init = ray.init
    return mock.patch.object(ray, "init", lambda *a, runtime_env=None, **k: init(*a, **k))


def _start(workers: int) -> None:
    environment = {
        # Workers must find the modules that the operators come from.
        "PYTHONPATH": os.pathsep.join(os.path.abspath(path) for path in sys.path),
        "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
    }
    with private_ray(), mock.patch.dict(os.environ, environment):
        try:
            ray.init(
                "local", num_cpus=workers, include_dashboard=False, logging_level=logging.ERROR
            )
        except Exception as error:  # Ray raises a bare Exception if a busy machine is too slow.
            cause = str(error).strip().partition(". ")[0].rstrip(".")
            raise FedrootError(
                f"Ray could not start: {cause}. Try again, or use the local engine."
            ) from error
