"""From a file to the rows that can be learned from."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fedroot._errors import InputError
from fedroot._models import PROBLEMS
from fedroot.data._formats import read_file
from fedroot.data._partition import hold_out
from fedroot.data._rows import Rows, Sheet
from fedroot.data._spec import DataSpec
from fedroot.data._tables import find_columns, no_such_column, training_rows
from fedroot.data._text import counted, fold, listing, quote, tidy

_HEADER_ROWS = 100  # A header is looked for among so many rows.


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


def own_header(where: Path, wanted: Sequence[str | None], site_column: str | None) -> list[str]:
    """The columns that a site's file has when it is searched for these names; none if sparse.

    Names help to find a header. A server's names must not make a row of data pass for one, as
    the row would then leave the site, and no column would have the name that its policy knows.
    """
    names = [name for name in (*wanted, site_column) if name]
    try:
        own = read_file(where, (), None, None)
    except InputError:
        own = None  # The file is unreadable, or its header can only be told with the names.
    if isinstance(own, Rows):
        return []
    absent = [name for name in names if not (own and find_columns(own.names, name))]
    if own and not absent:
        return own.names
    asked = read_file(where, (), wanted[0] if wanted else None, site_column)
    if not isinstance(asked, Sheet):
        return []
    if own and asked.named and _is_row_of(asked, own):
        raise no_such_column(own.source.origin, own.names, absent[0], "this run")
    return asked.names


def _is_row_of(asked: Sheet, own: Sheet) -> bool:
    """Whether the one's header is a row of data in the other, and not merely its first row."""
    above = np.flatnonzero(own.lines < asked.lines.min(initial=np.iinfo(int).max))
    return any(
        {tidy(str(column[i])) for column in own.columns} - {""} <= set(asked.names)
        for i in above[0 if own.named else 1 : _HEADER_ROWS]
    )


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
