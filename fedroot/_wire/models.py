"""Flower's convention for a round: a model goes down, and a trained model comes back.

The request holds one ArrayRecord and one ConfigRecord. The reply holds an ArrayRecord with the same
keys, and a MetricRecord with the client's weight. Flower's wrappers and mods rely on this.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from flwr.app import Array as FlowerArray
from flwr.app import ArrayRecord

from fedroot import _checks
from fedroot._errors import InputError
from fedroot._types import Array, Payload

WEIGHT_KEY = "num-examples"
ROUND_KEY = "server-round"
# The names that Flower's strategies and examples use for the fields of `LocalSteps`.
_SETTINGS = {
    "lr": "lr",
    "learning-rate": "lr",
    "epochs": "epochs",
    "local-epochs": "epochs",
    "batch-size": "batch_size",
    "mu": "mu",
    "proximal-mu": "mu",
}


@dataclass(frozen=True)
class ModelShape:
    """The keys, shapes and dtypes of a model. One array is x as it is; several make a flat x."""

    parts: dict[str, tuple[tuple[int, ...], str]]

    @classmethod
    def of(cls, arrays: ArrayRecord) -> "ModelShape":
        if not len(arrays):
            raise InputError("The initial arrays are empty. Pass the starting point.")
        return cls({key: (tuple(array.shape), array.dtype) for key, array in arrays.items()})

    def join(self, arrays: ArrayRecord) -> Array:
        """x, in double precision."""
        expected = {key: shape for key, (shape, _) in self.parts.items()}
        if (found := {key: tuple(array.shape) for key, array in arrays.items()}) != expected:
            raise InputError(f"The arrays have the shapes {found}, and the model has {expected}.")
        flat = np.concatenate([arrays[key].numpy().ravel() for key in expected], dtype=np.float64)
        return flat.reshape(*expected.values()) if len(expected) == 1 else flat

    def split(self, x: Array, *, cast: bool = True) -> ArrayRecord:
        """Undo `join`. With `cast`, arrays of floats get their dtypes back."""
        ends = np.cumsum([math.prod(shape) for shape, _ in self.parts.values()])
        record = ArrayRecord()
        for key, part in zip(self.parts, np.split(x.ravel(), ends[:-1]), strict=True):
            shape, dtype = self.parts[key]
            kept = dtype if cast and np.dtype(dtype).kind == "f" else np.float64
            record[key] = FlowerArray(part.reshape(shape).astype(kept, copy=False))
        return record


def read_config(config: Mapping[str, Any]) -> tuple[Payload, Payload]:
    """What a config says of the local steps, by the fields of `LocalSteps`, and its other keys."""
    settings: Payload = {}
    others: Payload = {}
    for key, value in config.items():
        name = _SETTINGS.get(key.replace("_", "-"))
        if name is None:
            others[key] = value
        elif name in ("epochs", "batch_size"):
            settings[name] = _checks.whole(key, value, least=1)
        elif name == "lr":
            settings[name] = _checks.number(key, value, above=0)
        else:
            settings[name] = _checks.number(key, value, least=0)
    others.pop(ROUND_KEY, None)
    return settings, others
