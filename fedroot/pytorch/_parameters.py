"""Between a module and the vector x of its trainable parameters."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn

from fedroot._errors import InputError
from fedroot._types import Array


def trainable(module: nn.Module) -> list[nn.Parameter]:
    """The parameters that make up x, in order. A tied one appears once."""
    if not isinstance(module, nn.Module):
        raise InputError(f"module must be a torch.nn.Module, not a {type(module).__name__}.")
    for name, parameter in module.named_parameters():
        if nn.parameter.is_lazy(parameter):
            raise InputError(f"The parameter {name} has no shape yet. Call the module once first.")
        if parameter.requires_grad and parameter.is_complex():
            raise InputError(f"The parameter {name} is complex. Store it with torch.view_as_real.")
    parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
    if not any(parameter.numel() for parameter in parameters):
        raise InputError("The module has no trainable parameter. Unfreeze some: requires_grad_().")
    return parameters


def precision(module: nn.Module) -> torch.dtype:
    """float32, unless the module is in double precision."""
    double = any(parameter.dtype == torch.float64 for parameter in trainable(module))
    return torch.float64 if double else torch.float32


def maximising(
    module: nn.Module, minimise: str | Iterable[str], maximise: str | Iterable[str]
) -> list[bool]:
    """For each trainable parameter, whether it is the maximising player's."""
    parameters = trainable(module)
    named = list(module.named_parameters(remove_duplicate=False))
    players: list[set[int]] = []
    for role, names in (("minimise", minimise), ("maximise", maximise)):
        players.append(set())
        for name in [names] if isinstance(names, str) else names:
            if not isinstance(name, str):
                raise InputError(f"{role} takes names, not a {type(name).__name__}.")
            found = {id(p) for key, p in named if key == name or key.startswith(name + ".")}
            if not found:
                known = ", ".join(dict.fromkeys(key.split(".")[0] for key, _ in named))
                raise InputError(f"{role} names {name!r}, but the module's parts are: {known}.")
            players[-1] |= found
    for name, parameter in named:
        owners = sum(id(parameter) in player for player in players)
        if parameter.requires_grad and owners == 0:
            raise InputError(f"{name} is in neither minimise nor maximise. Name it, or freeze it.")
        if parameter.requires_grad and owners == 2:
            raise InputError(f"{name} is in both minimise and maximise. Give it to one player.")
    return [id(parameter) in players[1] for parameter in parameters]


def flatten(module: nn.Module) -> Array:
    """The trainable parameters as one vector, in the order of `module.parameters()`.

    >>> flatten(nn.Linear(3, 2)).shape
    (8,)
    """
    parts = [parameter.detach().reshape(-1).cpu() for parameter in trainable(module)]
    return torch.cat([part.to(precision(module)) for part in parts]).numpy()


def load(module: nn.Module, result: Any, buffers: Mapping[str, ArrayLike] | None = None) -> None:
    """Write a `Result` into the module: its x, and its buffers such as BatchNorm's statistics.

    `result` may also be the x that `evaluate` or a callback gets, which brings its buffers too, or
    a bare x, with or without `buffers`.

    >>> module = nn.Linear(1, 1)
    >>> load(module, [2.0, 3.0])
    >>> module.bias.item()
    3.0
    """
    parameters = trainable(module)
    sizes = [parameter.numel() for parameter in parameters]
    x = _tensor("x", getattr(result, "x", result))
    if x.shape != (sum(sizes),):
        raise InputError(
            f"x has shape {tuple(x.shape)}, but the module has {sum(sizes)} trainable numbers. "
            "Load it into a module like the one that was trained, with the same parts frozen."
        )
    own, pairs = dict(module.named_buffers(remove_duplicate=False)), []
    for name, array in (getattr(result, "buffers", {}) if buffers is None else buffers).items():
        value = _tensor(f"The buffer {name}", array)
        if name not in own or own[name].shape != value.shape:
            raise InputError(f"The module has no buffer {name} of shape {tuple(value.shape)}.")
        pairs.append((own[name], value.to(own[name])))
    with torch.no_grad():
        for parameter, part in zip(parameters, x.split(sizes), strict=True):
            parameter.copy_(part.view(parameter.shape))
        for buffer, value in pairs:
            # A constant comes back from the clients' mean with a rounding error.
            rounding = 4 * torch.finfo(precision(module)).eps
            if not torch.allclose(buffer, value, rtol=rounding, atol=0):
                buffer.copy_(value)


def _tensor(name: str, value: Any) -> torch.Tensor:
    if isinstance(value, torch.Tensor):
        return value.detach()
    try:
        return torch.from_numpy(np.array(value, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}.") from None
