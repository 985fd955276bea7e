"""A formula's data for a simulation. Its clients agree just as deployed sites do."""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot.data._formats import find_files
from fedroot.data._formula.agreement import agree_on_formula
from fedroot.data._formula.new_rows import read_for
from fedroot.data._formula.preparation import FormulaPreparation
from fedroot.data._formula.reading import Table, read_table
from fedroot.data._formula.site import FormulaSite, own_design, ranks, usable
from fedroot.data._partition import named_partition
from fedroot.data._preparation import LocalPanel
from fedroot.data._rows import Shard
from fedroot.data._spec import DataSpec
from fedroot.data._text import counted, listing, merged_spellings, quote


def prepare_formula(
    files: dict[str, Any], spec: DataSpec, notes: list[str], warnings: list[str]
) -> tuple[FormulaPreparation, list[Shard], list[Shard], list[str], str]:
    """The preparation, the training and held-out shards, the data's own sites, and a digest.

    `files` has each site's file by its name, or under "" one file or DataFrame for all.
    """
    if "" in files:
        tables = split_table(files[""], spec, notes, warnings)
    else:
        tables = {name: read_table(path, spec, name) for name, path in files.items()}
    notes += dict.fromkeys(line for table in tables.values() for line in table.rows.source.notes)
    sites = {name: FormulaSite(table, spec) for name, table in tables.items()}
    preparation = agree_on_formula(LocalPanel(sites), spec)
    shards, held = zip(*(site.shards(preparation, n) for n, site in sites.items()), strict=True)
    if idle := [shard.name for shard in shards if not len(shard.y)]:
        notes.append(f"No row is left at {listing(idle)}.")
    sizes = {shard.name: len(shard.y) for shard in shards if len(shard.y)}
    own = list(sites) if spec.site_column or "" not in files else []
    filled = ([shard for shard in part if len(shard.y)] for part in (shards, held))
    return replace(preparation, rows=sizes), next(filled), next(filled), own, _digest(tables)


def _digest(tables: dict[str, Table]) -> str:
    """Of the cells that were read. The prepared rows' last bits differ between machines."""
    digest = hashlib.sha256()
    for name, table in tables.items():
        words = sorted(table.rows.words.items())
        digest.update(repr((name, table.names, [(j, w.spellings) for j, w in words])).encode())
        for array in (table.rows.numbers, *(w.codes for _, w in words)):
            digest.update(np.nan_to_num(array, nan=np.inf).astype("<f8").tobytes(order="C"))
    return digest.hexdigest()


def split_table(
    source: Any, spec: DataSpec, notes: list[str], warnings: list[str]
) -> dict[str, Table]:
    """Each client's part of one table, by its site column or as the options deal it out."""
    whole = read_table(source, spec)
    return _by_site(whole, spec, notes, warnings) if spec.site_column else _dealt(whole, spec)


def read_test(
    source: str, preparation: FormulaPreparation, notes: list[str], warnings: list[str]
) -> list[Shard]:
    """The rows of --test, in a shard for each site that it names."""
    shards = []
    for name, path in find_files(source, notes).items():
        new = read_for(preparation, path, name or None, pick=True)
        warnings += new.rows.source.warnings
        shards += new.scored
    if not shards:
        raise InputError(f"{source} has no row that the model can be scored on.")
    return shards


def _by_site(
    whole: Table, spec: DataSpec, notes: list[str], warnings: list[str]
) -> dict[str, Table]:
    rows = whole.rows
    assert rows.sites
    parts = rows.sites.groups()
    notes += merged_spellings(spec.site_column or "", rows.sites.counts())
    if (homeless := parts.pop("", None)) is not None:
        warnings.append(
            f"{rows.source.origin}: dropped {counted(len(homeless), 'row')} with no site in column "
            f"{quote(spec.site_column)} ({rows.source.unit} "
            f"{listing(rows.lines[homeless].tolist(), 5)})."
        )
    if not parts:
        raise InputError(f"{rows.source.origin}: no row has a site in {quote(spec.site_column)}.")
    return {name: whole.take(part) for name, part in parts.items()}


def _dealt(whole: Table, spec: DataSpec) -> dict[str, Table]:
    """Deal out the rows that will be used. The first client gets the others, to count them."""
    try:
        frame, _ = usable(own_design(whole, spec), whole)
    except InputError:
        return {"all": whole}  # The agreement says best what is wrong.
    if not len(frame):
        return {"all": whole}
    places = ranks(frame)
    parts = named_partition(places, spec, classes=bool(places.max() < 20))
    parts = {name: frame.rows[part] for name, part in parts.items()}
    first = next(iter(parts))
    parts[first] = np.union1d(parts[first], np.setdiff1d(np.arange(len(whole.rows)), frame.rows))
    return {name: whole.take(part) for name, part in parts.items()}
