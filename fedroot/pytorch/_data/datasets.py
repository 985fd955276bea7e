"""The forms in which users hold their clients' data."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import torch
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset, TensorDataset

from fedroot._errors import InputError
from fedroot.pytorch._data.rows import Arrays, Collate, Placement, Rows


@runtime_checkable
class OnDemand(Protocol):
    """`fedroot.Clients`, with a `load` that gives a client's data."""

    def __len__(self) -> int: ...
    def _loaded(self, client: int) -> Any: ...
    def _wrapped(self, wrap: Callable[[int, Any], Any]) -> Sequence[Any]: ...


def each_client(datasets: Any) -> Sequence[Any]:
    """From a list of data sets, or from a partitioner or FederatedDataset of Flower Datasets."""
    if hasattr(datasets, "load_partition"):
        partitioners = list(getattr(datasets, "partitioners", {"": datasets}).values())
        if len(partitioners) != 1:
            raise InputError("datasets has several splits. Pass one: datasets.partitioners[split].")
        return [datasets.load_partition(i) for i in range(partitioners[0].num_partitions)]
    single = isinstance(datasets, (Dataset, DataLoader, Mapping)) or hasattr(datasets, "shape")
    if single or not isinstance(datasets, Iterable) or not (clients := list(datasets)):
        raise InputError("datasets must be a list with one (X, y) or Dataset for each client.")
    return clients


def as_rows(data: Any, place: Placement, collate_fn: Collate | None = None) -> Rows:
    """Accept arrays with equally many rows, a map-style Dataset, or a DataLoader of one."""
    if isinstance(data, DataLoader):
        return _of_loader(data, place, collate_fn)
    if isinstance(data, IterableDataset):
        raise InputError("its data is a stream, but batches are drawn by row. Pass list(data).")
    if isinstance(data, str) or not hasattr(data, "__getitem__"):
        raise InputError(f"its data is a {type(data).__name__}. Give (X, y), or a Dataset by row.")
    if isinstance(data, Mapping) and any(hasattr(part, "column_names") for part in data.values()):
        raise InputError(f"its data has the splits {', '.join(data)}. Pass one of them.")
    if collate_fn is not None and isinstance(data, (tuple, Mapping)):
        data = _transposed(data)
    fields = None if collate_fn else _fields(data)
    rows = Rows(data, place, collate_fn) if fields is None else Arrays(fields, place)
    if len(rows) == 0:
        raise InputError("it has no rows. Leave it out.")
    return rows


def _fields(data: Any) -> Sequence[Any] | None:
    """The whole arrays that make up the data, or None if it can only be read by row."""
    if type(data) is Subset and type(data.dataset) is TensorDataset:
        return data.dataset[torch.as_tensor(data.indices, dtype=torch.long)]
    if type(data) is TensorDataset:
        return data.tensors
    if hasattr(data, "column_names"):  # A Hugging Face data set has a shape too.
        return None
    if hasattr(data, "shape") or isinstance(data, Mapping):
        return (data,)
    arrays = isinstance(data, list) and all(getattr(part, "shape", ()) for part in data)
    return data if arrays or isinstance(data, tuple) else None


def _transposed(columns: Any) -> list[Any]:
    """Columns as rows, for a collate_fn. They may hold text, or sequences of unequal lengths."""
    named = isinstance(columns, Mapping)
    try:
        rows = list(zip(*(columns.values() if named else columns), strict=True))
    except (TypeError, ValueError):
        raise InputError("its columns must be sequences with equally many rows.") from None
    return [dict(zip(columns, row, strict=True)) for row in rows] if named else rows


def _of_loader(loader: DataLoader, place: Placement, collate_fn: Collate | None) -> Rows:
    """The rows that a loader visits, with its collate_fn. The order is the strategy's to draw."""
    data, sampler = loader.dataset, loader.sampler
    if loader.collate_fn is not torch_data.default_collate:
        if collate_fn not in (None, loader.collate_fn):
            raise InputError("its DataLoader has a collate_fn of its own. Give only one.")
        collate_fn = loader.collate_fn
    if isinstance(data, IterableDataset):
        return as_rows(data, place)
    if loader.batch_size is None:
        raise InputError(
            "its DataLoader has no batch_size, so it makes batches in a way of its own, which "
            "would be lost. Pass loader.dataset, and any collate_fn as an option."
        )
    everyone = type(sampler) in (torch_data.SequentialSampler, torch_data.RandomSampler)
    if isinstance(sampler, torch_data.SubsetRandomSampler):
        data = Subset(data, [int(index) for index in sampler.indices])
    elif isinstance(sampler, (list, range)) or hasattr(sampler, "shape"):
        data = Subset(data, [int(index) for index in sampler])
    elif not everyone or len(sampler) != len(data):  # type: ignore[arg-type]
        raise InputError(
            f"its DataLoader has a {type(sampler).__name__}, but batches are drawn evenly from "
            "all rows. Pass loader.dataset or a Subset of it, and put any weights in the loss."
        )
    rows = as_rows(data, place, collate_fn)
    rows.batch_size = loader.batch_size
    return rows
