"""How operators, programs and work get to the workers."""

import math
from collections.abc import Sequence
from typing import Any

import ray
from ray import cloudpickle
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from fedroot._errors import InputError
from fedroot._types import Operator
from fedroot.server._engines.clients import Clients

_MOST_BUNDLES = 1000


def pickled(what: str, value: object) -> bytes:
    """`what` names the value, in the error if it cannot travel."""
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(
            f"{what} cannot be sent to Ray's workers ({error}). Use the local engine."
        ) from error


def unpickled(data: bytes) -> Any:
    try:
        return cloudpickle.loads(data)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"A Ray worker cannot import the clients' code ({error}). Install it on every node, or "
            "call ray.init(address, runtime_env={'working_dir': '.'}) first."
        ) from error


class Shipment(Sequence[Operator]):
    """The operators in Ray's object store. A worker fetches a bundle of them when it needs one.

    `Clients` are one bundle that holds only their `load`.
    """

    def __init__(self, operators: Sequence[Operator]) -> None:
        self._count, self._fetched = len(operators), dict[int, Sequence[Operator]]()
        self._bundles: list[Any]
        if isinstance(operators, Clients):
            self._size, self._bundles = self._count, [pickled("The clients' load", operators)]
        else:
            self._size = size = math.ceil(self._count / _MOST_BUNDLES)
            starts = range(0, self._count, size)
            self._bundles = [pickled("An operator", operators[i : i + size]) for i in starts]

    def upload(self) -> None:
        """Move the bundles to the object store, once Ray is running."""
        self._home = ray.get_runtime_context().get_node_id()
        for place, bundle in enumerate(self._bundles):
            self._bundles[place] = ray.put(bundle)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, client: Any) -> Any:
        bundle, place = divmod(client, self._size)
        if bundle not in self._fetched:
            self._fetched[bundle] = operators = unpickled(ray.get(self._bundles[bundle]))
            away = ray.get_runtime_context().get_node_id() != self._home
            if isinstance(operators, Clients) and away:
                operators._elsewhere = self._load_at_home
        return self._fetched[bundle][place]

    def _load_at_home(self, client: int) -> Any:
        """Load a client on the driver's node, for a worker that does not see its files."""
        home = NodeAffinitySchedulingStrategy(self._home, soft=False)
        task = ray.remote(_load).options(num_cpus=0, scheduling_strategy=home)
        loaded = ray.get(task.remote(self._bundles[0], client))
        if isinstance(loaded, InputError):
            raise loaded
        return unpickled(loaded)


def _load(clients: bytes, client: int) -> bytes | InputError:
    try:
        return pickled(
            f"Client {client}, whose files only this machine has,", unpickled(clients)[client]
        )
    except InputError as error:
        return error
