"""What runs inside a Ray actor. Any actor may serve any client."""

import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

import ray
from flwr.app import Context, Message
from ray import cloudpickle
from threadpoolctl import threadpool_limits

from fedroot._flower import ensure_identity
from fedroot._types import Operator
from fedroot.clients import client_app

Job = tuple[Message, Context]


class _Shelf:
    """The operators, fetched from Ray's object store a bundle at a time and then kept."""

    def __init__(self, bundles: list[Any], bundle_size: int, threads: int) -> None:
        self._bundles, self._bundle_size, self._threads = bundles, bundle_size, threads
        self._loaded: dict[int, list[Operator]] = {}
        self._modules = 0

    def __call__(self, context: Context) -> Operator:
        bundle, place = divmod(int(context.node_config["partition-id"]), self._bundle_size)
        if bundle not in self._loaded:
            self._loaded[bundle] = cloudpickle.loads(ray.get(self._bundles[bundle]))
        if len(sys.modules) != self._modules:
            # An import may have brought a BLAS or OpenMP library with its own threads.
            self._modules = len(sys.modules)
            threadpool_limits(self._threads)
        return self._loaded[bundle][place]


_app: Callable[[Message, Context], Message]


def install(
    actor: object, bundles: list[Any], bundle_size: int, threads: int, halves: Sequence[type]
) -> None:
    """Give this actor the operators' addresses and its share of threads."""
    global _app
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = str(threads)
    ensure_identity()
    _app = client_app(_Shelf(bundles, bundle_size, threads), halves=halves)


def _serve(message: list[Job], context: Context) -> list[Job]:
    return [(_app(request, own), own) for request, own in message]


def load_app() -> Callable[[list[Job], Context], list[Job]]:
    """What Flower's backend calls in place of a ClientApp: that app, over a batch of messages."""
    return _serve
