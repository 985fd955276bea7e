"""A private copy of a module, whose trainable parameters are views of one flat tensor."""

import copy
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any, cast
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor, nn

from fedroot import _numerics
from fedroot._errors import InputError
from fedroot._types import Array
from fedroot.pytorch import _parameters
from fedroot.pytorch._layers import Layer, Mode

# Clients share a copy, and all copies share PyTorch's random generator.
_lock = threading.RLock()
# A frozen parameter of more bytes than this is shared with the user's module, and not copied.
_SHARED_BYTES = 2**16
# The frozen parameters that have arrived in this process, by name, shape and precision.
_arrived: WeakValueDictionary[Any, nn.Parameter] = WeakValueDictionary()


class Network:
    """The module as it was handed over. A working copy is made in each process that uses it.

    With `mixed`, its parts keep their own precisions. Otherwise all take that of x.
    """

    def __init__(
        self, module: nn.Module, maximising: Sequence[bool], device: torch.device, mixed: bool
    ) -> None:
        self.dtype, self.device, self.mixed = _parameters.precision(module), device, mixed
        self.maximising = list(maximising)
        if any(isinstance(layer, torch.jit.ScriptModule) for layer in module.modules()):
            raise InputError("A TorchScript module cannot be copied to clients. Pass the original.")
        try:
            self._module = _copy_of(module)
        except (RuntimeError, TypeError) as error:
            reason = str(error).split(". ")[0]
            raise InputError(f"The module must allow copy.deepcopy ({reason}).") from None
        self._module.zero_grad()
        # A module that is wholly in eval mode was merely scored last. Parts of one are frozen.
        if not module.training:
            self._module.train()
        self.x0 = _parameters.flatten(module)
        saved = self._module.state_dict()
        self.statistics = [
            name
            for name, buffer in self._module.named_buffers()
            if name in saved
            and self._module.get_submodule(name.rpartition(".")[0]).training
            and buffer.is_floating_point()
            and buffer.isfinite().all()
        ]

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if key != "_copy"}
        return state | {"_module": _copy_of(self._module).cpu()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Networks that travel apart share their equal frozen parameters again on arrival."""
        vars(self).update(state)
        for name, parameter in _shareable(self._module):
            key = name, parameter.shape, parameter.dtype
            if (known := _arrived.get(key)) is not None and torch.equal(known, parameter):
                parameter.data = known.data
            _arrived[key] = parameter

    @cached_property
    def _copy(self) -> "WorkingCopy":
        dtype = None if self.mixed else self.dtype
        with torch.inference_mode(False):
            module = _copy_of(self._module)
            for tensor in (*module.parameters(), *module.buffers()):
                own = dtype if tensor.is_floating_point() else None
                tensor.data = tensor.data.to(self.device, own)
            return WorkingCopy(module, self.maximising, self.dtype)

    @contextmanager
    def at(self, x: Array, mode: Mode, seed: int) -> Iterator["WorkingCopy"]:
        """The working copy at x. Nothing of earlier calls is left in it, or in its randomness."""
        if np.shape(x) != self.x0.shape:
            raise InputError(
                f"x has shape {np.shape(x)}, not {self.x0.shape}. Start from flatten(module)"
            )
        with _lock, torch.inference_mode(False), torch.enable_grad(), seeded(self.device, seed):
            work = self._copy
            work.reset(x, mode)
            yield work


def _shareable(module: nn.Module) -> Iterator[tuple[str, nn.Parameter]]:
    """The large frozen parameters, with their names."""
    for prefix, layer in module.named_modules():
        if getattr(layer, "max_norm", None) is None:  # Such an embedding rewrites its weights.
            for name, parameter in layer.named_parameters(prefix, recurse=False):
                large = parameter.numel() * parameter.element_size() > _SHARED_BYTES
                if type(parameter) is nn.Parameter and not parameter.requires_grad and large:
                    yield name, parameter


def _copy_of(module: nn.Module) -> nn.Module:
    """A deep copy, but for the memory of large frozen parameters."""
    shared = {
        id(parameter): nn.Parameter(parameter.detach(), requires_grad=False)
        for _, parameter in _shareable(module)
    }
    return copy.deepcopy(module, shared)


@contextmanager
def seeded(device: torch.device, seed: int) -> Iterator[None]:
    """Seed the generators, and leave the user's random streams as they were."""
    devices = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(devices, device_type=device.type):
        (torch.manual_seed if devices else torch.default_generator.manual_seed)(seed)
        yield


@cache
def _one(dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.ones((), dtype=dtype, device=device)


def _reading(array: Array) -> Tensor:
    """A tensor on the array's own memory, which must only be read."""
    array = np.ascontiguousarray(array)
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings(action="ignore"):  # Arrays from a message are read-only.
        return torch.from_numpy(array)


class WorkingCopy:
    """Writing to `flat` changes the module's parameters, with no copying.

    A parameter in half precision is the exception: `refresh` rounds its part of `flat` into it.
    """

    def __init__(self, module: nn.Module, maximising: list[bool], dtype: torch.dtype) -> None:
        self.module = module
        self.parameters = tuple(_parameters.trainable(module))
        self._sizes = [parameter.numel() for parameter in self.parameters]
        self.flat = torch.cat([part.detach().reshape(-1).to(dtype) for part in self.parameters])
        self.views = self.split(self.flat)
        self._rounded = []
        for parameter, view in zip(self.parameters, self.views, strict=True):
            if parameter.dtype == dtype:
                parameter.data = view
            else:
                self._rounded.append((parameter.data, view))
        self.signs = [-1.0 if flag else 1.0 for flag in maximising]
        self._buffers = [
            (layer, name, buffer)
            for layer in module.modules()
            for name, buffer in layer.named_buffers(recurse=False)
        ]
        self.layers = {name: Layer(layer) for name, layer in module.named_modules()}

    def split(self, vector: Tensor) -> list[Tensor]:
        """Views of a vector like x, one per parameter."""
        parts = vector.split_with_sizes(self._sizes)
        return [part.view(p.shape) for part, p in zip(parts, self.parameters, strict=True)]

    def vector(self, array: Array) -> Tensor:
        """An array like x as a tensor, which must only be read."""
        return _reading(array).to(self.flat)

    def point(self, origin: Array | None = None) -> Array:
        """The parameters as a new x, or how far they are from `origin`."""
        flat = self.flat.cpu().numpy()
        if origin is None:
            return _numerics.converted(flat, flat.dtype)
        return np.subtract(flat, origin, out=_numerics.empty(flat.size, flat.dtype))

    def reset(self, x: Array, mode: Mode) -> None:
        self.flat.copy_(_reading(x))
        self.refresh()
        for layer, name, buffer in self._buffers:
            setattr(layer, name, buffer.clone())
        for entry in self.layers.values():
            entry.enter(mode)

    def refresh(self) -> None:
        for parameter, view in self._rounded:
            parameter.copy_(view)

    def gradients(self, value: Tensor, create_graph: bool = False) -> Sequence[Tensor | None]:
        """One per parameter, or None where the value does not depend on it."""
        if value.requires_grad:
            if create_graph or type(value) is not Tensor or value.ndim or value.is_complex():
                gradients = torch.autograd.grad(
                    value, self.parameters, allow_unused=True, create_graph=create_graph
                )
            else:
                # This is what `grad` ends in. Its checks take a sixth of a small network's step.
                gradients = torch.autograd.Variable._execution_engine.run_backward(
                    (value,),
                    (_one(value.dtype, value.device),),
                    False,
                    False,
                    self.parameters,
                    True,
                    accumulate_grad=False,
                )
            if any(gradient is not None for gradient in gradients):
                return gradients
        raise InputError("The loss depends on no trainable parameter of the module passed to it")

    def add(self, views: list[Tensor], gradients: Sequence[Tensor | None], factor: float) -> None:
        """Add factor·G to a split vector: the gradients, negated for the maximising player."""
        if -1.0 not in self.signs and not [part for part in gradients if part is None]:
            torch._foreach_add_(views, cast("list[Tensor]", gradients), alpha=factor)
            return
        for view, gradient, sign in zip(views, gradients, self.signs, strict=True):
            if gradient is not None:
                view.add_(gradient, alpha=sign * factor)

    def penalty(self, strengths: Sequence[float]) -> float:
        """Σ (strength/2)‖parameter‖²."""
        pairs = zip(self.views, strengths, strict=True)
        return sum(
            strength / 2 * view.square().sum().item() for view, strength in pairs if strength
        )

    def add_penalty(self, views: list[Tensor], strengths: Sequence[float], factor: float) -> None:
        """Add a multiple of the penalty's gradient to a split vector."""
        for view, own, strength in zip(views, self.views, strengths, strict=True):
            if strength:
                view.add_(own, alpha=factor * strength)
