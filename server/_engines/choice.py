"""From an engine's name and options to the engine."""

import logging
from collections.abc import Mapping, Sequence
from importlib.util import find_spec

from fedroot._errors import InputError
from fedroot._types import Operator
from fedroot.server._engines.engine import Engine
from fedroot.server._engines.local import LocalEngine
from fedroot.server._engines.resources import Resources

_NO_RAY = (
    "Ray is not installed (it has no build for some versions of Python on Windows, where WSL 2 "
    "serves instead)"
)


def check_engine(
    engine: str, ray_address: str | None, client_resources: Mapping[str, float] | None = None
) -> None:
    if engine not in ("ray", "local"):
        raise InputError(f"The engine must be ray or local, not {engine!r}.")
    Resources.read(client_resources)
    if not (ray_address or client_resources):
        return
    option = "A Ray address" if ray_address else "Reserving CPUs or GPUs for clients"
    if engine == "local":
        raise InputError(f"{option} needs the ray engine. Drop one of the two options.")
    if find_spec("ray") is None:
        raise InputError(f"{option} needs Ray, and {_NO_RAY}. Run: pip install ray")


def open_engine(
    engine: str,
    operators: Sequence[Operator],
    ray_address: str | None = None,
    client_resources: Mapping[str, float] | None = None,
) -> Engine:
    """An engine with one client per operator. Use it in a `with` block; it can serve many runs."""
    check_engine(engine, ray_address, client_resources)
    if engine == "local":
        return LocalEngine(operators)
    if find_spec("ray") is None:
        logging.getLogger("fedroot").warning(
            "%s. The clients run in this process, with the same results. Choose the local engine "
            "to do so without this warning.",
            _NO_RAY,
        )
        return LocalEngine(operators)
    from fedroot.server._engines.ray import RayEngine

    return RayEngine(operators, ray_address, Resources.read(client_resources))
