"""A folder with one file per client. A large one is never in memory as a whole."""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fedroot._errors import InputError
from fedroot._types import Matrix
from fedroot.data._preparation import Preparation, agree, summarise
from fedroot.data._reading import read_training, split_off
from fedroot.data._rows import Rows, Shard
from fedroot.data._spec import DataSpec

Split = tuple[Shard, Shard | None]  # A client's training rows, and those that are held out.


class Size(NamedTuple):
    """How many rows a shard has, in all and in each class."""

    name: str
    rows: int
    labels: list[int]

    @classmethod
    def of(cls, shard: Shard, preparation: Any) -> "Size":
        classes = len(preparation.classes)
        labels = np.bincount(shard.y.astype(int), minlength=classes).tolist() if classes else []
        return cls(shard.name, len(shard.y), labels)


@dataclass(frozen=True)
class ClientFiles:
    """Reads and prepares any one client's file. It holds no rows, so it is cheap to send."""

    spec: DataSpec
    preparation: Preparation
    files: list[tuple[str, str, str]]  # Each client's name, absolute path and fingerprint.

    def read(self, client: int) -> Split:
        name, path, expected = self.files[client]
        os.stat(path)  # A worker on another machine tells a missing file by this error.
        split = _prepared(_read(path, self.spec), name, self.preparation, [], [])
        if fingerprint([replace(split[0], name="")]) != expected:
            raise InputError(f"{path} has changed since the run began. Restore it.")
        return split


class _Reread(Sequence[Shard]):
    """Shards that are read from their files each time."""

    def __init__(self, read: Callable[[int], Any], clients: Sequence[int]) -> None:
        self._read, self._clients = read, clients

    def __len__(self) -> int:
        return len(self._clients)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._clients[index]
        return _Reread(self._read, chosen) if isinstance(index, slice) else self._read(chosen)


class Prepared(NamedTuple):
    """Prepared clients. `files` is set if the shards are read each time, and not kept."""

    preparation: Preparation
    shards: Sequence[Shard]
    held: Sequence[Shard]
    sizes: list[Size]
    held_rows: int
    fingerprint: str
    files: ClientFiles | None = None


def prepare_folder(
    paths: Mapping[str, str | Path], spec: DataSpec, memory: float, warnings: list[str]
) -> Prepared:
    """Summarise each file, agree, and prepare each. Rows are kept if they fit in `memory` bytes."""
    summaries, origins, kept = {}, {}, {}
    for name, path in paths.items():
        kept[name] = rows, out = _read(path, spec)
        summaries[name], origins[name] = summarise(rows, discreet=False), rows.source.origin
        memory -= _bytes(rows.numbers) + (_bytes(out.numbers) if out else 0)
        memory -= sum(words.codes.nbytes for words in rows.words.values())
        if memory < 0:
            kept.clear()
    preparation = agree(summaries, spec)
    splits: list[Split] = []
    files, sizes, held_rows, later = [], [], {}, list[str]()
    digest, seen = hashlib.sha256(), dict[str, str]()
    for client, (name, path) in enumerate(paths.items()):
        raw = kept.pop(name, None) or _read(path, spec)
        shard, held = split = _prepared(raw, name, preparation, warnings, later)
        if memory >= 0:
            splits.append(split)
        if held is not None:
            held_rows[client] = len(held.y)
        _digest(digest, shard)
        sizes.append(Size.of(shard, preparation))
        files.append((name, os.path.abspath(path), fingerprint([replace(shard, name="")])))
        if (first := seen.setdefault(files[-1][2], name)) != name and len(shard.y) > 2:
            later.append(
                f"{origins[name]} has the same rows as {origins[first]}. If it is a copy, take it "
                "out of the folder."
            )
    warnings += later
    rest = sizes, sum(held_rows.values()), digest.hexdigest()
    if memory >= 0:
        return Prepared(preparation, [s for s, _ in splits], [h for _, h in splits if h], *rest)
    reader = ClientFiles(spec, preparation, files)
    shards = _Reread(lambda client: reader.read(client)[0], range(len(files)))
    held_out = _Reread(lambda client: reader.read(client)[1], list(held_rows))
    return Prepared(preparation, shards, held_out, *rest, reader)


def _read(path: str | Path, spec: DataSpec) -> tuple[Rows, Rows | None]:
    return split_off(read_training(path, spec, one_site=True), spec)


def _prepared(
    raw: tuple[Rows, Rows | None],
    name: str,
    preparation: Preparation,
    warnings: list[str],
    held_warnings: list[str],
) -> Split:
    rows, out = raw
    shard = preparation.apply(rows, name, warnings)
    return shard, preparation.apply(out, name, held_warnings) if out else None


def _arrays(X: Matrix) -> list[np.ndarray]:
    return [X] if isinstance(X, np.ndarray) else [X.data, X.indices, X.indptr]


def _bytes(X: Matrix) -> int:
    return sum(array.nbytes for array in _arrays(X))


def _digest(digest: Any, shard: Shard) -> None:
    digest.update(repr((shard.name, shard.X.shape)).encode())
    for array in (shard.y, *_arrays(shard.X)):
        digest.update(np.ascontiguousarray(array, dtype="<f8").data)


def fingerprint(shards: Iterable[Shard]) -> str:
    """A digest of the prepared rows, their labels and their clients."""
    digest = hashlib.sha256()
    for shard in shards:
        _digest(digest, shard)
    return digest.hexdigest()
