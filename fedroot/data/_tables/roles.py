"""Giving a table's columns their roles: features, target, site, or none."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from fedroot._errors import InputError
from fedroot.data._rows import Rows, Sheet, Target, Words
from fedroot.data._spec import DataSpec
from fedroot.data._tables.cells import (
    TEXT,
    as_names,
    decimal_marks,
    first_padded,
    padded_numbers,
    parse,
)
from fedroot.data._tables.columns import find_columns, names_to_drop, no_such_column
from fedroot.data._tables.declared import declare
from fedroot.data._tables.header import TARGET_NAMES
from fedroot.data._text import as_option, fold, listing, name_keys, quote, tidy

# No name, or the one that pandas gives to row labels that it saved and read again.
_NAMELESS = re.compile(r"(?:Unnamed: 0(?:\.\d+)*)?")


def _one_column(sheet: Sheet, wanted: str, option: str) -> int:
    found = find_columns(sheet.names, wanted)
    if not found:
        raise no_such_column(sheet.source.origin, sheet.names, wanted, option)
    if len(found) > 1:
        raise repeated(sheet, found)
    return found[0]


def repeated(sheet: Sheet, columns: list[int]) -> InputError:
    """The error for columns that share a name."""
    return InputError(
        f"{sheet.source.origin} has two columns called {quote(sheet.names[columns[0]])} "
        f"(columns {columns[0] + 1} and {columns[1] + 1}). Rename one."
    )


def training_rows(sheet: Sheet, spec: DataSpec, *, one_site: bool) -> Rows:
    """The rows with the roles that the options give. One site's file needs no site column."""
    source, site = sheet.source, None
    if spec.site_column and (not one_site or find_columns(sheet.names, spec.site_column)):
        site = _one_column(sheet, spec.site_column, "--site-column")
    drop = names_to_drop(sheet.names, spec.drop)
    unused = {j for name in drop for j in find_columns(sheet.names, name)}
    free = []
    for j, name in enumerate(sheet.names):
        if j == site or j in unused:
            continue
        if not _NAMELESS.fullmatch(name):
            free.append(j)
        elif (sheet.columns[j] != "").any():
            source.warnings.append(f"{source.origin}: ignored column {j + 1}, which has no name.")
    if len(free) < 2 and not (free and sheet.target == ""):
        raise InputError(
            f"{source.origin} has only {listing(sheet.names[j] for j in free) or 'no column'} to "
            "learn from, but a target and a feature are needed. Check its separator and --drop."
        )
    target = _target_column(sheet, spec, free)
    if target not in free:
        raise InputError(
            f"{source.origin}: the target {quote(sheet.names[target])} cannot also be dropped "
            "or be the site column."
        )
    features = [j for j in free if j != target]
    keys = name_keys([sheet.names[j] for j in features])
    if len(set(keys)) < len(keys):
        [(twice, _)] = Counter(keys).most_common(1)
        raise repeated(sheet, [j for j, key in zip(features, keys, strict=True) if key == twice])
    sheet = declare(sheet, spec.declarations(), spec.conventions, free)
    _check_declared(sheet, spec, target, unused, site)
    for j in features:
        if j not in sheet.kinds and (row := first_padded(sheet.columns[j])) is not None:
            source.warnings.append(
                f"{source.place(sheet.lines[row], sheet.names[j])}: a number with a leading zero "
                "was read as a quantity. If these are codes, pass "
                f"{as_option('--kind', sheet.names[j], 'category')}."
            )
    return select(sheet, features, target, site, [], {})


def _check_declared(
    sheet: Sheet, spec: DataSpec, target: int, dropped: set[int], site: int | None
) -> None:
    """Refuse a declaration that would have no effect."""
    if sheet.kinds.get(target) == "category":
        raise InputError(
            f"--kind does not make classes of the target {quote(sheet.names[target])}. "
            "Use --problem softmax, or logistic for two."
        )
    for flag, column, _ in spec.declarations():
        for j in find_columns(sheet.names, column) if column else ():
            if j in dropped - {site} or (j == site and flag == "kind"):
                raise InputError(f"--{flag} names {quote(sheet.names[j])}, which is no feature.")


def _target_column(sheet: Sheet, spec: DataSpec, free: list[int]) -> int:
    origin = sheet.source.origin
    if wanted := spec.target or sheet.target:
        return _one_column(sheet, wanted, "--target")
    if sheet.target == "":
        raise InputError(
            f"{origin} has no labels. An NPZ file needs an array y, "
            "and IDX images need their labels file beside them."
        )
    usual = [j for j in free if fold(sheet.names[j]) in TARGET_NAMES]
    if len(usual) == 1 and (usual == free[-1:] or fold(sheet.names[usual[0]]) in TARGET_NAMES[:2]):
        return usual[0]
    if set(usual) - {free[-1]}:
        rivals = listing(sheet.names[j] for j in sorted({*usual, free[-1]}))
        raise InputError(f"{origin}: the target could be any of {rivals}. Give --target.")
    sheet.source.warnings.append(
        f"{origin}: took the last column, {quote(sheet.names[free[-1]])}, as the target. "
        "Give --target to choose."
    )
    return free[-1]


def select(
    sheet: Sheet,
    features: list[int],
    target: int | None,
    site: int | None,
    ignored: Iterable[int],
    known: Mapping[int | None, Collection[str]],
) -> Rows:
    """Parse the columns that have a role. `known` has the keys of their words in training."""
    used = features if target is None else [*features, target]
    marks = decimal_marks(sheet, [j for j in used if sheet.kinds.get(j) != "category"])
    numbers = np.empty((len(sheet.lines), len(features)), order="F")
    words = {}
    for position, j in enumerate(features):
        numbers[:, position], found = parse(sheet, j, marks.get(j, "."), known.get(j, ()))
        if found:
            words[position] = found
    labels = None
    if target is not None:
        values, found = parse(sheet, target, marks.get(target, "."), known.get(target, ()))
        found = found or Words(np.full(len(values), -1), [])
        coded = sheet.labelled[target].labels if target in sheet.labelled else {}
        order = [tidy(coded[code]) for code in sorted(c for c in coded if not isinstance(c, str))]
        padded = padded_numbers(sheet.columns[target])
        labels = Target(sheet.names[target], values, found, padded, order)
    sites = None
    if site is not None:
        sites = as_names(sheet.columns[site], {*known.get(site, ()), *sheet.words.get(site, ())})
    texts = (j for j in marks if sheet.columns[j].dtype == TEXT)
    percents = {sheet.names[j]: np.strings.endswith(sheet.columns[j], "%") for j in texts}
    return Rows(
        sheet.source,
        sheet.lines,
        numbers,
        labels,
        names=[sheet.names[j] for j in features],
        words=words,
        sites=sites,
        percents={name: signed for name, signed in percents.items() if signed.any()},
        header=sheet.names,
        named=sheet.named,
        ignored=[(sheet.names[j] or f"column{j + 1}", sheet.columns[j].copy()) for j in ignored],
    )
