"""A first run of the user's module on a few rows: how to call it, and how much memory it takes."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import product

import numpy as np
import torch
from torch import Tensor, nn

from fedroot._errors import InputError
from fedroot._types import Indexes
from fedroot.pytorch import _parameters
from fedroot.pytorch._calls import HALF, NoLogitsError, Supervised, Value
from fedroot.pytorch._data import Rows
from fedroot.pytorch._layers import Mode
from fedroot.pytorch._model import Model
from fedroot.pytorch._network import Network

_MOST_ROWS = 1024
_MOST_BYTES = 2**29
# The second size is for a module that insists on a whole batch.
_TRIAL_ROWS = (4, 32)


def working_model(
    module: nn.Module,
    call: Supervised | Value,
    maximising: Sequence[bool],
    device: torch.device,
    seed: int,
    rows: Rows,
) -> tuple[Model, Indexes]:
    """The first way of calling the module and the loss that works, and the rows it worked on."""
    networks = _precisions(module, maximising, device)
    variants: Sequence[Supervised | Value] = call.variants()
    for (network, dtypes), size in ((pair, size) for pair in networks for size in _TRIAL_ROWS):
        indexes, errors = np.arange(min(size, len(rows))), []
        for differentiates, dtype, variant in product((False, True), dtypes, variants):
            model = Model(network, variant.taking(dtype), seed, differentiates)
            try:
                with model.reading(network.x0, Mode.ROW_BY_ROW) as work:
                    model.loss(work, rows.take(indexes))
            except Exception as error:
                errors.append(error)
            else:
                return model, indexes
    cause = errors[0]
    # An output that has logits fails in most losses. What went wrong with the logits says more.
    if len(variants) > 1 and not isinstance(errors[1], NoLogitsError):
        cause = errors[1]
    if isinstance(cause, InputError):
        raise InputError(f"Client 0: {str(cause).rstrip('.')}.") from None
    message = f"the module or the loss raised {type(cause).__name__} on its first rows: {cause}"
    raise InputError(f"Client 0: {message}{_hint(call, rows)}") from cause


def _hint(call: Supervised | Value, rows: Rows) -> str:
    with suppress(Exception):
        if isinstance(call, Supervised) and isinstance(row := rows.items(np.arange(1))[0], Mapping):
            return f". Its rows have: {', '.join(row)}. inputs=[...] says which go to the module."
    return ""


def _precisions(
    module: nn.Module, maximising: Sequence[bool], device: torch.device
) -> Iterator[tuple[Network, list[torch.dtype | None]]]:
    """A frozen base in half precision stays so if the module runs that way, on either input."""
    halves = [p.dtype for p in module.parameters() if p.dtype in HALF and not p.requires_grad]
    if halves and _parameters.precision(module) == torch.float32:
        yield Network(module, maximising, device, mixed=True), [None, halves[0]]
    yield Network(module, maximising, device, mixed=False), [None]


def chunk_size(model: Model, rows: Rows, indexes: Indexes) -> int:
    """How many rows a pass can take, judging by what it keeps of these for the gradient."""
    kept: dict[int, int] = {}

    def note(tensor: Tensor) -> Tensor:
        if tensor.layout == torch.strided:
            kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    with model.network.at(model.network.x0, Mode.ROW_BY_ROW, model.seed) as work:
        try:
            with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
                model.loss(work, rows.take(indexes))
        except RuntimeError:  # A loss that uses torch.func does not allow the hooks.
            return _MOST_ROWS
        for tensor in (*work.module.parameters(), *work.module.buffers()):
            if tensor.layout == torch.strided:
                kept.pop(tensor.untyped_storage().data_ptr(), None)
    fitting = _MOST_BYTES * len(indexes) // max(1, sum(kept.values()))
    return int(np.clip(fitting, 2, _MOST_ROWS))
