"""A multilayer perceptron. PyTorch trains it, and NumPy alone predicts with it."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from fedroot import _checks
from fedroot._errors import InputError
from fedroot._models.base import Model
from fedroot._types import Array, Matrix, Operator
from fedroot.problems import softmax
from fedroot.resolvents import L1

_DEFAULTS: dict[str, Any] = {
    "hidden": 64,
    "activation": "relu",
    "dropout": 0.0,
    "device": "cpu",
    "resolvent_epochs": 5,
    "resolvent_batch_size": 32,
    "resolvent_lr": None,
}
_ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "relu": lambda z: np.maximum(z, 0),
    "tanh": np.tanh,
}
_MOST_PARAMETERS = 10**8


def _widths(hidden: Any) -> list[int]:
    """From 64, "64,32" or [64, 32]."""
    if isinstance(hidden, str):
        parts = [part.strip() for part in hidden.strip("[]()").split(",")]
        hidden = [int(part) if part.isdecimal() else part for part in parts]
    widths = hidden if isinstance(hidden, (list, tuple)) else [hidden]
    return [_checks.whole("Each width in hidden", width, least=1) for width in widths]


def _half_squared_error(output: Any, target: Any) -> Any:
    from torch.nn.functional import mse_loss

    return mse_loss(output[:, 0], target) / 2


class MLPModel(Model):
    """x is each layer's weights, one row per output, and then its biases. Biases are free."""

    defaults = _DEFAULTS

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._options = {**self.settings, "l2": self.l2, "seed": self.seed}
        self._activation = self._options.pop("activation")
        if self._activation not in list(_ACTIVATIONS):
            raise InputError(f"activation must be relu or tanh, not {self._activation!r}.")
        self._dropout = _checks.number("dropout", self._options.pop("dropout"), least=0, below=1)
        widths = [self.features, *_widths(self._options.pop("hidden")), self.classes or 1]
        self._layers = list(pairwise(widths))
        self._sizes = [size for m, n in self._layers for size in (m * n, n)]
        if (size := sum(self._sizes)) > _MOST_PARAMETERS:
            raise InputError(f"This network would have {size:,} parameters. Lower model.hidden.")
        # PyTorch's own initialisation, but from a generator that is the same in every version.
        bounds = np.repeat([max(m, 1) ** -0.5 for m, _ in self._layers for _ in "Wb"], self._sizes)
        self.x0 = np.random.default_rng(self.seed).uniform(-bounds, bounds)
        strengths = np.repeat([float(self.l1), 0.0] * len(self._layers), self._sizes)
        self.resolvent = L1(strengths) if self.l1 else None
        self._first: Any = None

    def operator(self, X: Matrix, y: Any, weight: float) -> Operator:
        X = X if hasattr(X, "tocsr") else np.asarray(X, dtype=np.float32)
        data = X, np.asarray(y, dtype=np.int64 if self.classes else np.float32)
        if self._first is None:
            self._first = self._first_operator(data, weight)
            return self._first
        return self._first._sibling(data, weight)

    def _first_operator(self, data: tuple[Matrix, Any], weight: float) -> Operator:
        from fedroot import pytorch  # noqa: I001  It comes first, as its error names the extra.
        from torch import nn

        layers: list[nn.Module] = []
        for inputs, outputs in self._layers:
            if layers:
                layers.append(nn.ReLU() if self._activation == "relu" else nn.Tanh())
                layers += [nn.Dropout(self._dropout)] if self._dropout else []
            layers.append(nn.utils.skip_init(nn.Linear, inputs, outputs))
        module = nn.Sequential(*layers)
        pytorch.load(module, self.x0)
        loss = nn.functional.cross_entropy if self.classes else _half_squared_error
        options: dict[str, Any] = self._options | {"weights": [weight], "jacobian": False}
        return pytorch.loss_operators(module, loss, [data], **options)[0]

    def _outputs(self, solution: Array, X: Matrix) -> Array:
        parts = np.split(solution, np.cumsum(self._sizes)[:-1])
        for depth, (inputs, outputs) in enumerate(self._layers):
            X = _ACTIVATIONS[self._activation](X) if depth else X
            X = np.asarray(X @ parts[2 * depth].reshape(outputs, inputs).T) + parts[2 * depth + 1]
        return X

    def predict(self, solution: Array, X: Matrix) -> Any:
        outputs = self._outputs(solution, X)
        return outputs.argmax(axis=1) if self.classes else outputs[:, 0]

    def probabilities(self, solution: Array, X: Matrix) -> Array | None:
        return softmax(self._outputs(solution, X).T).T if self.classes else None
