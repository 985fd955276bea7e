"""Reading, splitting and preparing a simulation's data, with the steps of a deployment."""

import hashlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fedroot._errors import InputError
from fedroot._models import target_of
from fedroot._types import Indexes
from fedroot.data._formats import default_test, find_files
from fedroot.data._new_rows import known_labels, read_new
from fedroot.data._partition import hold_out, named_partition
from fedroot.data._preparation import MOST_INFERRED, Preparation, agree, summarise
from fedroot.data._reading import labelled, read_training, split_off
from fedroot.data._rows import Rows, Shard
from fedroot.data._spec import DataSpec
from fedroot.data._text import counted, fold, listing, merged_spellings

Prepared = tuple[Preparation, list[Shard], list[Shard]]


@dataclass(frozen=True)
class FederatedData:
    """Prepared clients, their held-out rows, and what was done to get there.

    `test` is empty, or has shards named as in `shards`, or one named "test" whose rows belong to
    no client. `fingerprint` changes whenever a training row or its client does.
    """

    shards: list[Shard]
    test: list[Shard]
    preparation: Preparation
    notes: list[str]
    warnings: list[str]
    fingerprint: str


def load(spec: DataSpec) -> FederatedData:
    """Each client's prepared rows, and the held-out ones.

    >>> data = load(DataSpec("breast-cancer", clients=4))
    >>> data.preparation.problem, [len(shard.y) for shard in data.shards]
    ('logistic', [143, 142, 142, 142])
    """
    notes: list[str] = []
    warnings: list[str] = []
    files = find_files(spec.source, notes)
    test = spec.test or (default_test(spec.source) if spec.test_fraction is None else None)
    if _is_mnist_layout(files):
        test = test or (str(files[min(files)]) if spec.test_fraction is None else None)
        files = {"": files[max(files)]}
    if _one_file_per_client(files, spec):
        sites = {name: read_training(path, spec, one_site=True) for name, path in files.items()}
        if spec.site_column:
            notes.append("Each file is one client, so --site-column only leaves its column out.")
        preparation, shards, held = _prepare_folder(sites, spec, notes, warnings)
    else:
        rows = read_training(next(iter(files.values())), spec, one_site=False)
        preparation, shards, held = _prepare_file(rows, spec, notes, warnings)
    if spec.test_fraction and not held:
        raise InputError(f"--test-fraction {spec.test_fraction} holds out no row. Raise it.")
    if test:
        held = _read_test(test, preparation, notes, warnings)
    notes = [_headline(spec, preparation), *preparation.notes, *notes]
    if held:
        count = counted(sum(len(shard.y) for shard in held), "row")
        notes.append(f"Held out {count}{f' of {test}' if test else ''} for scoring.")
    warnings = list(dict.fromkeys([*preparation.warnings, *warnings]))
    return FederatedData(shards, held, preparation, notes, warnings, fingerprint(shards))


def _is_mnist_layout(files: dict[str, str | Path]) -> bool:
    """Whether the folder holds MNIST's training and test images, which are not two clients."""
    return [name.partition("-images")[0] for name in files] == ["t10k", "train"]


def has_own_clients(source: str) -> bool:
    """Whether the source is a folder with one file per client."""
    files = find_files(source, [])
    return not _is_mnist_layout(files) and _one_file_per_client(files, DataSpec(source))


def _one_file_per_client(files: dict[str, str | Path], spec: DataSpec) -> bool:
    """A folder's only file is one client too, unless it is IDX or an option splits it."""
    name = next(iter(files))
    split = spec.site_column or spec.clients or spec.partition or "-images" in name
    return len(files) > 1 or bool(name and not split)


def _own_clients(names: Collection[str], spec: DataSpec, notes: list[str]) -> None:
    """Name the clients that the data comes with, which no option may split otherwise."""
    if spec.partition or spec.clients not in (None, len(names)):
        raise InputError(
            f"{spec.source} has its own {counted(len(names), 'client')} ({listing(names, 4)}). "
            f"Leave out {'--partition' if spec.partition else '--clients'}."
        )
    notes.append(f"Clients: {listing(names, 12)}.")


def _prepare_folder(
    sites: dict[str, Rows], spec: DataSpec, notes: list[str], warnings: list[str]
) -> Prepared:
    """One file for each client."""
    _own_clients(sites, spec, notes)
    splits = {name: split_off(rows, spec) for name, rows in sites.items()}
    summaries = {name: summarise(rows, discreet=False) for name, (rows, _) in splits.items()}
    preparation = agree(summaries, spec)
    shards = [preparation.apply(rows, name, warnings) for name, (rows, _) in splits.items()]
    held = [preparation.apply(rows, name, warnings) for name, (_, rows) in splits.items() if rows]
    seen: dict[str, str] = {}
    for shard in shards:
        first = seen.setdefault(fingerprint([replace(shard, name="")]), shard.name)
        if first != shard.name and len(shard.y) > 2:
            warnings.append(
                f"{sites[shard.name].source.origin} has the same rows as "
                f"{sites[first].source.origin}. If it is a copy, take it out of the folder."
            )
    return preparation, shards, held


def _prepare_file(rows: Rows, spec: DataSpec, notes: list[str], warnings: list[str]) -> Prepared:
    """One file. Without sites it is summarised as one, so every partition gets the same model."""
    assert rows.target is not None
    ranks = rows.target.ranks()
    if rows.sites:
        parts = rows.sites.groups()
        _own_clients(parts, spec, notes)
        notes += merged_spellings(spec.site_column or "", rows.sites.counts())
    else:
        parts = named_partition(ranks, spec, classes=has_classes(rows, spec, ranks))
    held: dict[str, Indexes] = {}
    if spec.test_fraction:
        for name, part in parts.items():
            kept, out = hold_out(ranks[part], spec.test_fraction, spec.seed)
            parts[name], held[name] = part[kept], part[out]
    owners = parts if rows.sites else {"": np.sort(np.concatenate(list(parts.values())))}
    summaries = {
        name: summarise(rows if len(part) == len(rows) else rows.take(part), discreet=False)
        for name, part in owners.items()
    }
    preparation = agree(summaries, spec)
    whole = preparation.apply(rows, "", warnings)
    sizes = {name: len(part) for name, part in parts.items()}
    return replace(preparation, rows=sizes), whole.cut(parts), whole.cut(held)


def has_classes(rows: Rows, spec: DataSpec, ranks: Indexes) -> bool:
    if (target := target_of(spec.problem)) != "any":
        return target != "quantity"
    return bool(rows.target and rows.target.words.spellings) or ranks.max() < MOST_INFERRED


def _read_test(
    source: str, preparation: Preparation, notes: list[str], warnings: list[str]
) -> list[Shard]:
    """Held-out rows, under the name of their client where they have one."""
    clients = {fold(name): name for name in preparation.rows}
    pieces: dict[str, list[Shard]] = {}
    for file, path in find_files(source, notes).items():
        rows = labelled(read_new(path, preparation))
        whole = preparation.apply(rows, "", warnings)
        known, complaint = known_labels(rows, preparation, whole.y)
        if complaint and (known.mean() < 0.9 or not preparation.classes):
            raise InputError(f"{complaint} Write the labels as in the training data.")
        notes += rows.source.notes
        warnings += rows.source.warnings + [f"{complaint} They count as errors."] * bool(complaint)
        for shard in whole.cut(rows.sites.groups() if rows.sites else {file: np.arange(len(rows))}):
            pieces.setdefault(clients.get(fold(shard.name), "test"), []).append(shard)
    return [join(name, pieces[name]) for name in sorted(pieces)]


def join(name: str, shards: list[Shard]) -> Shard:
    """The shards' rows, one after another."""
    blocks, y = [shard.X for shard in shards], np.concatenate([shard.y for shard in shards])
    if isinstance(blocks[0], np.ndarray):
        return Shard(name, np.concatenate(blocks), y)
    from scipy.sparse import vstack

    return Shard(name, vstack(blocks, format="csr"), y)


def _headline(spec: DataSpec, preparation: Preparation) -> str:
    sizes = list(preparation.rows.values())
    each = (f"{min(sizes):,} to " if max(sizes) > min(sizes) else "") + counted(max(sizes), "row")
    return (
        f"{spec.source}: {counted(sum(sizes), 'row')}, "
        f"{counted(preparation.layout.width, 'feature')}, "
        f"{counted(len(sizes), 'client')} of {each}."
    )


def fingerprint(shards: list[Shard]) -> str:
    """A digest of the prepared rows, their labels and their clients."""
    digest = hashlib.sha256()
    for shard in shards:
        X = shard.X
        digest.update(repr((shard.name, X.shape)).encode())
        for array in (
            shard.y,
            *([X] if isinstance(X, np.ndarray) else [X.data, X.indices, X.indptr]),
        ):
            digest.update(np.ascontiguousarray(array, dtype="<f8").data)
    return digest.hexdigest()
