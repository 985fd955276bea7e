"""A client's data, from which batches are drawn by row number."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence
from torch.utils.data import default_collate

from fedroot._errors import InputError
from fedroot._types import Indexes

# The fields of some rows. Rows that are dicts give one field, a dict.
Batch = list[Any]
Collate = Callable[[list[Any]], Any]
# Small batches of arrays are fetched together, up to so many bytes.
_GATHERED_BYTES = 2**19


def each_leaf(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply a function to everything in nested dicts, lists and tuples."""
    if isinstance(value, Mapping):
        return {key: each_leaf(function, part) for key, part in value.items()}
    if isinstance(value, (list, tuple)) and not isinstance(value, PackedSequence):
        parts = [each_leaf(function, part) for part in value]
        return type(value)(*parts) if hasattr(value, "_fields") else parts
    return function(value)


def leaves(value: Any) -> list[Any]:
    found: list[Any] = []
    each_leaf(found.append, value)
    return found


@dataclass(frozen=True)
class Placement:
    """The device of a batch, and the precision of its floating-point fields."""

    dtype: torch.dtype
    device: torch.device

    def __call__(self, value: Any) -> Any:
        if isinstance(value, (Tensor, PackedSequence)):
            floating = (value if isinstance(value, Tensor) else value.data).is_floating_point()
            place: tuple[Any, ...] = (self.device, self.dtype) if floating else (self.device,)
            return value.to(*place)
        return value.to(self.device) if hasattr(value, "to") else value


def collate(items: list[Any]) -> Any:
    """As a DataLoader does by default. In a dict, lists of numbers and images become tensors."""
    first = items[0]
    if isinstance(first, Mapping):
        return {key: _column(key, [item[key] for item in items]) for key in first}
    if type(first) in (list, tuple) and any(isinstance(part, Mapping) for part in first):
        return [collate(list(column)) for column in zip(*items, strict=True)]
    return default_collate(items)


def _column(name: str, values: list[Any]) -> Any:
    first = values[0]
    if hasattr(first, "getbands"):  # A PIL image. It gets channels first, and bytes go to [0, 1].
        images = np.stack([np.atleast_3d(np.asarray(image)) for image in values])
        pixels = torch.tensor(images).permute(0, 3, 1, 2).contiguous()
        return pixels / 255 if pixels.dtype == torch.uint8 else pixels
    if isinstance(first, Mapping):
        return collate(values)
    if all(isinstance(leaf, (str, type(None))) for leaf in leaves(first)[:1]) and first != []:
        return values
    try:
        if isinstance(first, Tensor):
            return torch.stack(values)
        array = np.array(values)
    except (RuntimeError, ValueError):
        raise InputError(
            f"the rows of {name!r} differ in length. Give a collate_fn that pads them."
        ) from None
    return torch.tensor(array) if array.dtype.kind in "biufc" else values


class Rows:
    """Any Dataset. Its items are fetched when needed, and collated as a DataLoader would."""

    def __init__(self, data: Any, place: Placement, collate_fn: Collate | None = None) -> None:
        if not hasattr(data, "__len__"):
            raise InputError(f"its {type(data).__name__} has no length. Give it a __len__.")
        self._data, self._place, self._collate = data, place, collate_fn or collate
        self.batch_size: int | None = None  # That of its DataLoader.

    def __len__(self) -> int:
        return len(self._data)

    def items(self, indexes: Indexes) -> list[Any]:
        """These rows, one by one."""
        if fetch := getattr(self._data, "__getitems__", None):
            return fetch(indexes.tolist())
        return [self._data[index] for index in indexes.tolist()]

    def holding(self, items: list[Any]) -> "Rows":
        """Other items, made into batches in the same way."""
        return Rows(items, self._place, self._collate)

    def take(self, indexes: Indexes) -> Batch:
        """The fields of these rows, on the device. They are copies, which a module may change."""
        batch = self._collate(self.items(indexes))
        fields = isinstance(batch, (list, tuple)) and not isinstance(batch, PackedSequence)
        return each_leaf(self._place, list(batch) if fields else [batch])

    def batches(self, parts: Sequence[Indexes]) -> Iterator[Batch]:
        """`take` for each part in turn."""
        return map(self.take, parts)

    def chunks(self, size: int) -> Iterator[Indexes]:
        """All rows, in parts of at most this size. Each spans the data, for BatchNorm's sake."""
        parts = math.ceil(len(self) / size)
        return (np.arange(first, len(self), parts) for first in range(parts))


class Arrays(Rows):
    """Arrays in memory. A sparse one stays sparse, and only a batch of it is made dense."""

    def __init__(self, fields: Sequence[Any], place: Placement) -> None:
        super().__init__(fields, place)
        self._data = [self._field(part) for part in fields]
        lengths = {part.shape[0] for part in leaves(self._data)}
        if len(lengths) > 1:
            raise InputError(f"its arrays differ in their numbers of rows: {sorted(lengths)}.")
        self._length = int(max(lengths, default=0))

    def _field(self, part: Any) -> Any:
        """As NumPy, which pickles a slice without the rest of its array."""
        if isinstance(part, Mapping):
            return {name: self._field(column) for name, column in part.items()}
        dtype = self._place.dtype
        floats = np.float64 if dtype == torch.float64 else np.float32
        if hasattr(part, "tocsr"):
            return part.tocsr().astype(floats)
        try:
            if isinstance(part, Tensor):
                part = part.detach().cpu().to_dense()
                part = (part.to(dtype) if part.is_floating_point() else part).numpy()
            array = np.asarray(part)
        except (TypeError, ValueError) as error:
            raise InputError(f"its data must be arrays of numbers ({error}).") from None
        if array.ndim == 0 or array.dtype.kind not in "biufc":
            raise InputError(f"its data must be rows of numbers, not {array.dtype}{array.shape}.")
        if array.dtype.kind == "f":
            return np.require(array, floats, ["C", "W"])
        # PyTorch's losses want 64-bit class indexes. Bytes are likely to be images.
        wide = array.dtype.kind in "iu" and (array.ndim == 1 or array.itemsize > 1)
        return np.require(array, np.int64 if wide else array.dtype, ["C", "W"])

    def __len__(self) -> int:
        return self._length

    def items(self, indexes: Indexes) -> list[Any]:
        batch = self._select(self._data, indexes)
        return [each_leaf(itemgetter(row), batch) for row in range(len(indexes))]

    def take(self, indexes: Indexes) -> Batch:
        batch = self._select(self._data, indexes)
        return batch if self._place.device.type == "cpu" else each_leaf(self._place, batch)

    def batches(self, parts: Sequence[Indexes]) -> Iterator[Batch]:
        together = 1
        if all(isinstance(field, np.ndarray) for field in self._data):
            size = len(parts[0]) * sum(field[:1].nbytes for field in self._data)
            together = _GATHERED_BYTES // max(size, 1)
        if together < 2:
            yield from super().batches(parts)
            return
        for first in range(0, len(parts), together):
            group = parts[first : first + together]
            sizes, fields = [len(part) for part in group], self.take(np.concatenate(group))
            # These parts do not overlap, so a module may change one in place as if it were its own.
            yield from map(
                list, zip(*(field.unsafe_split_with_sizes(sizes) for field in fields), strict=True)
            )

    def _select(self, fields: Any, indexes: Indexes) -> Batch:
        # PyTorch allocates the batch: NumPy's alignment varies, and with it a product's rounding.
        index = torch.from_numpy(indexes)
        batch: Batch = []
        for part in fields:
            if isinstance(part, np.ndarray):
                batch.append(torch.from_numpy(part).index_select(0, index))
            elif hasattr(part, "toarray"):
                batch.append(torch.tensor(part[indexes].toarray()))
            else:
                batch.append(dict(zip(part, self._select(part.values(), indexes), strict=True)))
        return batch
