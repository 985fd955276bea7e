"""A whole deployment on loopback, with real Flower processes, for the length of one run."""

import contextlib
import csv
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fedroot._errors import InputError
from fedroot._types import Indexes
from fedroot.clients import write_policy
from fedroot.data import (
    DataSpec,
    Rows,
    Sheet,
    find_files,
    has_classes,
    named_partition,
    read_file,
    read_training,
    split_table,
)
from fedroot.server._deploy.hosting import folders
from fedroot.server._deploy.hosting.address import LOOPBACK, Address, free_port
from fedroot.server._deploy.hosting.control import Control
from fedroot.server._deploy.hosting.processes import Child, environment

DEFAULT_SITES = 3
MOST_SITES = 32  # Each takes three Python processes.
START_SECONDS = 300.0


@contextlib.contextmanager
def rehearsing(
    spec: DataSpec, secure: bool = False, packages: Sequence[str] = (), tables: bool = True
) -> Iterator[tuple[Control, DataSpec, dict[str, Path]]]:
    """Start a server, and a site for each client of the data, which need not be `tables`.

    Yields how to read a site's file, and the files.
    """
    with tempfile.TemporaryDirectory(prefix="fedroot-rehearsal-") as scratch:
        files, spec = site_files(spec, Path(scratch)) if tables else (_entries(spec), spec)
        with running(files, Path(scratch, "deployment"), secure, packages) as control:
            yield control, spec, files


@contextlib.contextmanager
def running(
    files: Mapping[str, Path], out: Path, secure: bool = False, packages: Sequence[str] = ()
) -> Iterator[Control]:
    """Make a deployment in `out`, and start it with the commands that its owners would use."""
    server, sites = folders.create(Address(LOOPBACK, free_port()), list(files), out, (), secure)
    control, children = Control(server), []
    for site in sites.values():
        write_policy(site.path, secure, packages)

    def start(folder: folders.Folder, *options: str) -> Child:
        command = [sys.executable, "-m", "fedroot", "deploy", "start", str(folder.path), *options]
        with open(folder.path / "start.log", "ab") as log:
            children.append(Child(command, environment(folder.home), log))
        return children[-1]

    try:
        _wait_for(control.ready, {"server": (start(server), server)})
        started = {
            f"site {name!r}": (start(site, f"--data={files[name]}"), site)
            for name, site in sites.items()
        }
        _wait_for(lambda: len(control.connected()) == len(sites), started)
        yield control
    finally:
        for child in children:
            child.terminate()
        for child in children:
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.process.wait(20)
            child.stop()


def _wait_for(
    ready: Callable[[], bool], started: Mapping[str, tuple[Child, folders.Folder]]
) -> None:
    deadline = time.monotonic() + START_SECONDS
    while not ready():
        for who, (child, folder) in started.items():
            if not child.running or time.monotonic() > deadline:
                said = (folder.path / "start.log").read_text().strip().splitlines()
                raise InputError(f"The rehearsal's {who} did not start. {''.join(said[-1:])}")
        time.sleep(0.3)


def _entries(spec: DataSpec) -> dict[str, Path]:
    """Each file or folder in the data's folder is one site's."""
    source = Path(spec.source).absolute()
    if not source.is_dir():
        raise InputError(f"With --package, {spec.source} must be a folder with one entry per site.")
    entries = sorted(path for path in source.iterdir() if not path.name.startswith("."))
    alike = len({path.stem for path in entries}) < len(entries)
    _check_count(len(entries))
    return {path.name if alike else path.stem: path for path in entries}


def site_files(spec: DataSpec, out: Path) -> tuple[dict[str, Path], DataSpec]:
    """One file for each site: those of a folder as they are, or else parts of the one file."""
    found = find_files(spec.source, [])
    if len(found) > 1:
        if spec.partition or spec.clients not in (None, len(found)):
            raise InputError(
                f"{spec.source} has its own {len(found)} sites. "
                "Leave out --clients and --partition."
            )
        _check_count(len(found))
        return {name: Path(path).absolute() for name, path in found.items()}, spec
    (source,) = found.values()
    if spec.formula is not None:
        return _formula_files(source, spec, out), spec
    rows = read_training(source, spec, one_site=False)
    parts = _parts(rows, spec)
    _check_count(len(parts))
    content = read_file(source, (), spec.target, spec.site_column)
    files = {}
    for name, part in parts.items():
        folder = folders.site_path(out / "data", name)
        folder.mkdir(parents=True)
        if isinstance(content, Sheet):
            files[name] = folder / f"{folder.name}.csv"
            _write_table(
                content, np.flatnonzero(np.isin(content.lines, rows.lines[part])), files[name]
            )
        else:
            files[name] = folder / f"{folder.name}.svm"
            _write_sparse(rows.take(part), files[name])
    assert rows.target is not None
    target = rows.target.name if isinstance(content, Sheet) and content.named else spec.target
    return files, replace(spec, target=target, scale=rows.scale)


def _formula_files(source: str | Path, spec: DataSpec, out: Path) -> dict[str, Path]:
    if spec.site_column and (spec.partition or spec.clients):
        raise InputError("--site-column makes the sites. Leave out --clients and --partition.")
    tables = split_table(source, replace(spec, clients=spec.clients or DEFAULT_SITES), [], [])
    _check_count(len(tables))
    sheet, files = read_file(source, (), None, spec.site_column), {}
    assert isinstance(sheet, Sheet)
    for name, table in tables.items():
        folder = folders.site_path(out / "data", name)
        folder.mkdir(parents=True)
        files[name] = folder / f"{folder.name}.csv"
        _write_table(sheet, np.flatnonzero(np.isin(sheet.lines, table.rows.lines)), files[name])
    return files


def _check_count(sites: int) -> None:
    if sites > MOST_SITES:
        raise InputError(
            f"A rehearsal starts real processes for each site, and {sites} sites are too many. "
            f"Use at most {MOST_SITES}, or simulate with `fedroot run`."
        )


def _parts(rows: Rows, spec: DataSpec) -> dict[str, Indexes]:
    if rows.sites is not None:
        if spec.partition or spec.clients:
            raise InputError("--site-column makes the sites. Leave out --clients and --partition.")
        return rows.sites.groups()
    assert rows.target is not None
    ranks, spec = rows.target.ranks(), replace(spec, clients=spec.clients or DEFAULT_SITES)
    return named_partition(ranks, spec, classes=has_classes(rows, spec, ranks))


def _write_table(sheet: Sheet, part: Indexes, path: Path) -> None:
    columns = [["" if cell != cell else cell for cell in c[part].tolist()] for c in sheet.columns]
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter=sheet.delimiter.strip(" ") or ",")
        writer.writerows([sheet.names] * sheet.named)
        writer.writerows(zip(*columns, strict=True))


def _write_sparse(rows: Rows, path: Path) -> None:
    assert rows.target is not None
    X, words = rows.numbers, rows.target.words
    with open(path, "w", encoding="utf-8") as file:
        for i, (number, code) in enumerate(zip(rows.target.numbers, words.codes, strict=True)):
            span = slice(X.indptr[i], X.indptr[i + 1])
            cells = (
                f"{j}:{v}" for j, v in zip(X.indices[span], X.data[span].tolist(), strict=True)
            )
            print(words.spellings[code] if code >= 0 else float(number), *cells, file=file)
