"""Reading, splitting and preparing a simulation's data, with the steps of a deployment."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot._models import target_of
from fedroot._types import Indexes
from fedroot.data._folder import ClientFiles, Prepared, Size, fingerprint, prepare_folder
from fedroot.data._formats import default_test, find_files
from fedroot.data._formula import FormulaPreparation, prepare_formula, read_test
from fedroot.data._new_rows import known_labels, read_new
from fedroot.data._partition import hold_out, named_partition
from fedroot.data._preparation import MOST_INFERRED, Preparation, agree, summarise
from fedroot.data._reading import labelled, read_training
from fedroot.data._rows import Rows, Shard
from fedroot.data._spec import DataSpec
from fedroot.data._text import counted, fold, listing, merged_spellings

AnyPreparation = Preparation | FormulaPreparation


@dataclass(frozen=True)
class FederatedData:
    """Prepared clients, their held-out rows, and what was done to get there.

    `test` is empty, or has shards named as in `shards`, or one named "test" whose rows belong to
    no client. `fingerprint` changes whenever a training row or its client does. Where `files` is
    set, each look at a client's shard reads its file again, so prefer `sizes`.
    """

    shards: Sequence[Shard]
    test: Sequence[Shard]
    preparation: AnyPreparation
    notes: list[str]
    warnings: list[str]
    fingerprint: str
    sizes: list[Size]
    files: ClientFiles | None


def load(spec: DataSpec, memory: float = math.inf) -> FederatedData:
    """Each client's prepared rows, and the held-out ones.

    The rows of a folder of client files are kept only if they fit in `memory` bytes.

    >>> data = load(DataSpec("breast-cancer", clients=4))
    >>> data.preparation.problem, [len(shard.y) for shard in data.shards]
    ('logistic', [143, 142, 142, 142])
    """
    notes: list[str] = []
    warnings: list[str] = []
    files = find_files(spec.source, notes)
    if spec.formula is not None:
        one = {"": next(iter(files.values()))}
        return load_formula(files if _one_file_per_client(files, spec) else one, spec, notes)
    test = spec.test or (default_test(spec.source) if spec.test_fraction is None else None)
    if _is_mnist_layout(files):
        test = test or (str(files[min(files)]) if spec.test_fraction is None else None)
        files = {"": files[max(files)]}
    if _one_file_per_client(files, spec):
        if spec.site_column:
            notes.append("Each file is one client, so --site-column only leaves its column out.")
        _own_clients(files, spec, notes)
        prepared = prepare_folder(files, spec, memory, warnings)
    else:
        rows = read_training(next(iter(files.values())), spec, one_site=False)
        prepared = _prepare_file(rows, spec, notes, warnings)
    preparation, shards, held, sizes, held_rows, digest, reader = prepared
    if spec.test_fraction and not held:
        raise InputError(f"--test-fraction {spec.test_fraction} holds out no row. Raise it.")
    if test:
        held = _read_test(test, preparation, notes, warnings)
        held_rows = sum(len(shard.y) for shard in held)
    notes = [_headline(spec, preparation), *preparation.notes, *notes]
    if held:
        count = counted(held_rows, "row")
        notes.append(f"Held out {count}{f' of {test}' if test else ''} for scoring.")
    warnings = list(dict.fromkeys([*preparation.warnings, *warnings]))
    return FederatedData(shards, held, preparation, notes, warnings, digest, sizes, reader)


def load_formula(files: dict[str, Any], spec: DataSpec, notes: list[str]) -> FederatedData:
    """The data of a formula. `files` has each site's file, or under "" one table for all sites."""
    warnings: list[str] = []
    preparation, shards, held, sites, digest = prepare_formula(files, spec, notes, warnings)
    if sites:
        _own_clients(sites, spec, notes)
    if spec.test_fraction and not held:
        raise InputError(f"--test-fraction {spec.test_fraction} holds out no row. Raise it.")
    if spec.test:
        tests = read_test(spec.test, preparation, notes, warnings)
        held = _by_client(tests, preparation.rows)
    if held:
        notes.append(f"Held out {counted(sum(len(s.y) for s in held), 'row')} for scoring.")
    notes = [_headline(spec, preparation), *notes, *preparation.notes]
    warnings = list(dict.fromkeys([*warnings, *preparation.warnings]))
    sizes = [Size.of(shard, preparation) for shard in shards]
    return FederatedData(shards, held, preparation, notes, warnings, digest, sizes, None)


def preparation_from_json(data: Mapping[str, Any]) -> AnyPreparation:
    """What preparation.json holds, with or without a formula."""
    with_formula = isinstance(data, Mapping) and "formula" in data
    return (FormulaPreparation if with_formula else Preparation).from_json(data)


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
    shards, held_rows = whole.cut(parts), sum(map(len, held.values()))
    counts = [Size.of(shard, preparation) for shard in shards]
    preparation = replace(preparation, rows=sizes)
    return Prepared(preparation, shards, whole.cut(held), counts, held_rows, fingerprint(shards))


def has_classes(rows: Rows, spec: DataSpec, ranks: Indexes) -> bool:
    if (target := target_of(spec.problem)) != "any":
        return target != "quantity"
    return bool(rows.target and rows.target.words.spellings) or ranks.max() < MOST_INFERRED


def _read_test(
    source: str, preparation: Preparation, notes: list[str], warnings: list[str]
) -> list[Shard]:
    """Held-out rows, under the name of their client where they have one."""
    shards = []
    for file, path in find_files(source, notes).items():
        rows = labelled(read_new(path, preparation))
        whole = preparation.apply(rows, "", warnings)
        known, complaint = known_labels(rows, preparation, whole.y)
        if complaint and (known.mean() < 0.9 or not preparation.classes):
            raise InputError(f"{complaint} Write the labels as in the training data.")
        notes += rows.source.notes
        warnings += rows.source.warnings + [f"{complaint} They count as errors."] * bool(complaint)
        shards += whole.cut(rows.sites.groups() if rows.sites else {file: np.arange(len(rows))})
    return _by_client(shards, preparation.rows)


def _by_client(shards: list[Shard], names: Collection[str]) -> list[Shard]:
    """One shard for each client, and one named "test" for the rows of none."""
    clients = {fold(name): name for name in names}
    pieces: dict[str, list[Shard]] = {}
    for shard in shards:
        pieces.setdefault(clients.get(fold(shard.name), "test"), []).append(shard)
    return [join(name, pieces[name]) for name in sorted(pieces)]


def join(name: str, shards: Sequence[Shard]) -> Shard:
    """The shards' rows, one after another."""
    blocks, y = [shard.X for shard in shards], np.concatenate([shard.y for shard in shards])
    if isinstance(blocks[0], np.ndarray):
        return Shard(name, np.concatenate(blocks), y)
    from scipy.sparse import vstack

    return Shard(name, vstack(blocks, format="csr"), y)


def _headline(spec: DataSpec, preparation: AnyPreparation) -> str:
    sizes = list(preparation.rows.values())
    each = (f"{min(sizes):,} to " if max(sizes) > min(sizes) else "") + counted(max(sizes), "row")
    return (
        f"{spec.source}: {counted(sum(sizes), 'row')}, "
        f"{counted(preparation.width, 'feature')}, "
        f"{counted(len(sizes), 'client')} of {each}."
    )
