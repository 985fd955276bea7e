"""From a batch to its loss: which fields go to the module, and what goes to the loss."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from fedroot._errors import InputError
from fedroot.pytorch._data import each_leaf, leaves

# PyTorch's losses that compare an output with its target entry by entry.
_ENTRYWISE = (
    *(nn.MSELoss, nn.L1Loss, nn.SmoothL1Loss, nn.HuberLoss, nn.BCELoss, nn.BCEWithLogitsLoss),
    *(functional.mse_loss, functional.l1_loss, functional.smooth_l1_loss, functional.huber_loss),
    *(functional.binary_cross_entropy, functional.binary_cross_entropy_with_logits),
)
_TARGET_NAMES = ("labels", "label", "targets", "target", "y")
HALF = (torch.bfloat16, torch.float16)


class NoLogitsError(Exception):
    """The module's output has no `logits` to give to the loss."""


@dataclass(frozen=True)
class Value:
    """A game's `value(module, *batch)`. Floating-point fields take `dtype`, if there is one."""

    function: Callable[..., Tensor]
    dtype: torch.dtype | None = None

    def __call__(self, module: nn.Module, *batch: Any) -> Tensor:
        return self.function(module, *_cast(batch, self.dtype))

    def variants(self) -> list["Value"]:
        return [self]

    def taking(self, dtype: torch.dtype | None) -> "Value":
        return replace(self, dtype=dtype)


@dataclass(frozen=True)
class Supervised:
    """`loss(module(inputs), target)`, or without a `loss`, the one that the module returns."""

    loss: Callable[[Any, Any], Tensor] | None
    inputs: Sequence[str] | None = None
    target: str | None = None
    dtype: torch.dtype | None = None  # Of the module's floating-point arguments.
    logits: bool = False  # Whether the loss takes the output's `logits`.
    shows_target: bool = False  # Whether the module gets the target too.

    def variants(self) -> list["Supervised"]:
        """The ways in which a loss may want a module's output, to be tried in this order."""
        shown = replace(self, shows_target=True)
        return [shown] if self.loss is None else [self, replace(self, logits=True), shown]

    def taking(self, dtype: torch.dtype | None) -> "Supervised":
        return replace(self, dtype=dtype)

    @cached_property
    def _entrywise(self) -> bool:
        return any(self.loss is known or type(self.loss) is known for known in _ENTRYWISE)

    def __call__(self, module: nn.Module, *batch: Any) -> Tensor:
        if len(batch) == 1 and isinstance(batch[0], Mapping):
            arguments, keywords, target = self._by_name(module, dict(batch[0]))
        else:
            arguments, keywords, target = self._by_place(module, batch)
        output = module(*_cast(arguments, self.dtype), **_cast(keywords, self.dtype))
        if self.loss is None:
            return _own_loss(output)
        if self.logits:
            output = _logits(output)
        if isinstance(output, Tensor) and output.dtype in HALF:
            output = output.float()
        if self._entrywise and isinstance(output, Tensor) and isinstance(target, Tensor):
            # PyTorch would broadcast (rows, 1) against (rows,), and so fit the mean target.
            if output.squeeze().shape != target.squeeze().shape:
                raise InputError(
                    f"The output has shape {tuple(output.shape)} and the target "
                    f"{tuple(target.shape)}, but this loss compares them entry by entry"
                )
            target = target.reshape(output.shape).to(output.dtype)
        return self.loss(output, target)

    def _by_place(self, module: nn.Module, batch: Sequence[Any]) -> tuple[Any, Any, Any]:
        """The last field is the target. A dict before it may hold the module's keywords."""
        if self.inputs is not None or self.target is not None:
            raise InputError("inputs and target name the fields of dicts, but its rows are tuples")
        if len(batch) < 2 and self.loss is not None:
            raise InputError("its data has no target. Give (X, y), or (X, X) to reconstruct X")
        if len(batch) == 2 and isinstance(batch[0], Mapping):
            names = _signature(type(module).forward)[0]
            if names[0] in batch[0] if names else len(batch[0]) > 1:
                return self._by_name(module, {**batch[0], "labels": batch[1]})
        return batch if self.loss is None else batch[:-1], {}, batch[-1]

    def _by_name(self, module: nn.Module, fields: dict[str, Any]) -> tuple[Any, Any, Any]:
        known = ", ".join(map(str, fields))
        for wanted in (*(self.inputs or ()), self.target):
            if wanted is not None and wanted not in fields:
                raise InputError(f"its rows have no field {wanted!r}. They have: {known}")
        name = self.target or next((name for name in _TARGET_NAMES if name in fields), None)
        if name is None and self.loss is not None:
            raise InputError(f"say which field is the target, with target=. Its rows have: {known}")
        target = None if name is None else fields[name]
        names, required, takes_any = _signature(type(module).forward)
        chosen = {key: fields[key] for key in self.inputs or fields.keys() - {name}}
        if self.inputs is None:  # Text is left out, unless the module asks for it.
            chosen = {
                k: v for k, v in fields.items() if k in chosen and (k in names or _numeric(v))
            }
        shown: dict[str, Any] = {}
        if self.shows_target and name is not None:
            keys = [key for key in (name, *_TARGET_NAMES) if key in names]
            if takes_any:
                keys.append("labels")
            elif self.loss is None:  # As in a tuple, the target follows the inputs.
                keys += [key for key in names[len(chosen) :] if key not in chosen]
            shown = dict.fromkeys(keys[:1], target)
        given = chosen.keys() | shown.keys()
        if required <= given and (names[0] in given if names else len(chosen) > 1):
            if not takes_any and self.inputs is None:
                chosen = {key: value for key, value in chosen.items() if key in names}
            return (), chosen | shown, target
        if self.inputs is not None or len(chosen) == 1:
            return tuple(chosen.values()), shown, target
        if len(required) == 1 and not takes_any and not _is_builtin(module):
            whole = fields if self.shows_target else {k: fields[k] for k in fields if k != name}
            return (whole,), {}, target
        if takes_any and not required:
            return (), chosen | shown, target
        raise InputError(
            f"say which fields go to the module, with inputs=[...]. Its rows have: {known}"
        )


@cache
def _signature(forward: Callable[..., Any]) -> tuple[list[str], set[str], bool]:
    """The names of the arguments, those without a default, and whether it takes any keyword."""
    parameters = list(inspect.signature(forward).parameters.values())[1:]
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    required = {p.name for p in named if p.default is p.empty}
    return [p.name for p in named], required, any(p.kind is p.VAR_KEYWORD for p in parameters)


def _is_builtin(module: nn.Module) -> bool:
    """Whether it is, or starts with, one of PyTorch's own layers, none of which takes a dict."""
    while type(module) is nn.Sequential and len(module):
        module = module[0]
    return type(module).forward.__module__.startswith("torch.")


def _numeric(field: Any) -> bool:
    return any(isinstance(leaf, Tensor) for leaf in leaves(field))


def _cast(fields: Any, dtype: torch.dtype | None) -> Any:
    def cast(leaf: Any) -> Any:
        return leaf.to(dtype) if isinstance(leaf, Tensor) and leaf.is_floating_point() else leaf

    return fields if dtype is None else each_leaf(cast, fields)


def _logits(output: Any) -> Any:
    fields = output if isinstance(output, Mapping) else {"logits": getattr(output, "logits", None)}
    if fields.get("logits") is None:
        raise NoLogitsError
    return fields["logits"]


def _own_loss(output: Any) -> Tensor:
    if isinstance(output, Mapping):
        loss = output.get("loss")
    elif isinstance(output, (tuple, list)) and not hasattr(output, "loss"):
        loss = next((part for part in output if getattr(part, "ndim", None) == 0), None)
    else:
        loss = getattr(output, "loss", output)
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        raise InputError("loss is None, but the module returned no loss. Give it labels, or a loss")
    return loss
