"""From a file to the rows that can be learned from."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fedroot._errors import InputError
from fedroot._models import PROBLEMS
from fedroot.data._formats import read_file
from fedroot.data._partition import hold_out
from fedroot.data._rows import Rows, Sheet
from fedroot.data._spec import DataSpec
from fedroot.data._tables import training_rows
from fedroot.data._text import counted, fold, listing, quote


def read_training(where: str | Path, spec: DataSpec, *, one_site: bool) -> Rows:
    """The rows of one file that can be learned from."""
    if spec.problem not in (None, *PROBLEMS):
        raise InputError(f"Unknown --problem {spec.problem!r}. Choose from {', '.join(PROBLEMS)}.")
    rows = read_file(where, (), spec.target, spec.site_column)
    if isinstance(rows, Sheet):
        rows = training_rows(rows, spec, one_site=one_site)
    else:
        _refuse_column_options(rows, spec, one_site)
    rows = labelled(replace(rows, problem=spec.problem, scale=spec.scale or rows.scale))
    if one_site or rows.sites is None:
        return replace(rows, sites=None)
    return _keep(rows, rows.sites.codes >= 0, f"site in column {quote(spec.site_column)}")


def _refuse_column_options(rows: Rows, spec: DataSpec, one_site: bool) -> None:
    target = rows.target.name if rows.target else ""
    misplaced = {
        "--target": spec.target and fold(spec.target) != target,
        "--site-column": spec.site_column and rows.sites is None and not one_site,
        "--drop": spec.drop,
        **{f"--{declared.option}": True for declared in spec.declarations()},
    }
    if options := [option for option, given in misplaced.items() if given]:
        raise InputError(
            f"{rows.source.origin} holds sparse rows, which have no named columns. "
            f"Leave out {' and '.join(options)}."
        )


def labelled(rows: Rows) -> Rows:
    """The rows that have a label."""
    if rows.target is None:
        raise InputError(f"{rows.source.origin} has no labels to learn from or to score.")
    return _keep(rows, rows.target.present(), f"value for the target {quote(rows.target.name)}")


def _keep(rows: Rows, good: np.ndarray, what: str) -> Rows:
    source = rows.source
    if not good.any():
        raise InputError("\n".join([f"{source.origin}: no row has a {what}.", *source.warnings]))
    if good.all():
        return rows
    source.warnings.append(
        f"{source.origin}: dropped {counted(int((~good).sum()), 'row')} with no {what} "
        f"({source.unit} {listing(rows.lines[~good].tolist(), 5)})."
    )
    return rows.take(np.flatnonzero(good))


def split_off(rows: Rows, spec: DataSpec) -> tuple[Rows, Rows | None]:
    """A site's training rows, and those that `--test-fraction` holds out."""
    if not spec.test_fraction or rows.target is None:
        return rows, None
    kept, held = hold_out(rows.target.ranks(), spec.test_fraction, spec.seed)
    return rows.take(kept), rows.take(held) if len(held) else None


def read_site(path: str | Path, spec: DataSpec) -> Rows:
    """One site's training rows, from its own file. `spec.source` is not used."""
    return split_off(read_training(path, spec, one_site=True), spec)[0]
