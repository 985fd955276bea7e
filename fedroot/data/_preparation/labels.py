"""The target: its summary at a site, the classes that sites agree on, and their indexes."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot._models import default_problem, target_of
from fedroot._types import Indexes
from fedroot.data import _limits as limits
from fedroot.data._preparation.personal import personal_kind
from fedroot.data._rows import Rows, Target
from fedroot.data._spec import DataSpec
from fedroot.data._text import (
    counted,
    fold,
    listing,
    merge_answers,
    merged_spellings,
    quote,
    usual_spellings,
    with_answers,
)

Label = int | float | str
# Whole numbers are taken for classes up to this many values; for a network, up to 0, …, 100.
MOST_INFERRED, _MOST_FOR_NETWORK = 20, 100


def few(count: int, total: int) -> bool:
    """Whether so many cells of a column are slips rather than a kind of value."""
    return 0 < count <= max(1, total // 20) and 2 * count <= total


def label_key(label: Label) -> float | str:
    return fold(label) if isinstance(label, str) and not label.isdecimal() else float(label)


def summarise_target(rows: Rows, *, discreet: bool, fewest: int, masked: bool) -> dict[str, Any]:
    """The `labels` if they could be classes, and their `uses`. A quantity's values are not listed.

    Neither is a label of fewer than `fewest` rows, nor by a discreet site a fraction of one row.
    """
    target = rows.target
    assert target is not None
    worded = target.words.codes >= 0
    values, counts = np.unique(target.numbers[~worded], return_counts=True)
    words = target.words.counts()
    distinct = len(values) + len(usual_spellings(words))
    repeats, whole = 2 * distinct <= len(rows), bool((values == np.round(values)).all())
    compact = whole and (len(values) == 0 or float(np.ptp(values)) <= _MOST_FOR_NETWORK)
    if target_of(rows.problem) == "quantity":
        listed = False
    elif target_of(rows.problem) != "any" or len(values) == 0:
        small = distinct <= (MOST_INFERRED if whole else 2)
        listed = small or repeats or (compact and not words)
    else:
        most = _MOST_FOR_NETWORK + 1 if rows.problem else MOST_INFERRED
        listed = distinct <= 2 or (whole and len(values) <= most and (compact or repeats))
    labels: list[Label] | None = None
    uses: list[Any] = []
    if listed:
        limits.check("classes", distinct, rows.source.origin, "Check --target and --problem.")
        written = (
            target.padded.get(v, int(v) if v.is_integer() and abs(v) < 2**53 else v)
            for v in values.tolist()
        )
        uses = [list(p) for p in (*zip(written, counts.tolist(), strict=True), *sorted(words))]
        if fewest > 1:
            uses = [list(pair) for pair in _merge(uses).items()]
        labels = [
            label
            for label, count in uses
            if count >= max(fewest, 2 if discreet and isinstance(label, float) else 1)
        ]

    named = {label_key(label) for label in labels or ()}

    def first(cells: np.ndarray) -> str | None:
        mixed = worded.any() and not worded.all()
        return f"{rows.source.unit} {rows.lines[cells][0]}" if mixed and not masked else None

    return {
        "name": target.name,
        "numbers": int((~worded).sum()),
        "words": int(worded.sum()),
        "first": {"numbers": first(~worded), "words": first(worded)},
        "labels": labels,
        "uses": [pair for pair in uses if masked or pair[1] >= fewest],
        "order": [word for word in target.order if fold(word) in named],
        "personal": personal_kind(target.name, dict(words)),
    }


def agree_on_classes(
    targets: Mapping[str, dict[str, Any]],
    pairs: list[Any],
    total: dict[str, int],
    spec: DataSpec,
    notes: list[str],
    warnings: list[str],
) -> tuple[str, list[Label]]:
    """The problem and the ordered classes.

    `targets` are the sites' outlines of the target, keyed by how a message names each site. Over
    all sites, `pairs` has each named label with its rows, and `total` the "numbers" and "words".
    """
    origin, first = next(iter(targets.items()))
    name, given = quote(first["name"]), spec.problem
    _check_kinds(targets, total, given)
    unlisted = [site for site, target in targets.items() if target["labels"] is None]
    if spec.conventions > 1:
        words = merge_answers(first["name"], (p for p in pairs if isinstance(p[0], str)), notes)
        pairs = [pair for pair in pairs if not isinstance(pair[0], str)] + words
    counts = _in_order_of_codes(_merge(pairs), [target["order"] for target in targets.values()])
    classes = list(counts)
    worded = any(target["words"] for target in targets.values())
    unnamed = sum(total.values()) - sum(counts.values())
    if unnamed and len(classes) == 1 and isinstance(classes[0], float) and not given:
        unlisted = unlisted or [origin]  # Discreet sites left out the other values of a quantity.
    if target_of(given) == "quantity" or (
        target_of(given) == "any" and not worded and (unlisted or not _are_classes(counts, given))
    ):
        problem = given or default_problem(0)
        why = "" if given else " (inferred; --problem softmax takes its values as classes)"
        notes.append(f"Target {name} is a quantity, so the problem is {problem}{why}.")
        return problem, []
    if unlisted or len(classes) > max(MOST_INFERRED, sum(counts.values()) / 2):
        raise InputError(
            f"{[*unlisted, origin][0]}: the target {name} has too many different values to be "
            "classes. Check --target, or use --problem least-squares for a quantity."
        )
    where = f"{origin}: the" if len(targets) == 1 else "At every site, the"
    if len(classes) < 2 and unnamed:
        raise InputError(
            f"The sites named fewer than two classes of the target {name}, as the others have too "
            "few rows at each site. Use a target with larger classes."
        )
    if len(classes) == 1:
        raise InputError(
            f"{where} target {name} has one class only, {quote(classes[0])}. "
            "Learning needs at least two: check --target."
        )
    limits.check("classes", len(classes), f"Target {name}", "Check --target and --problem.")
    if target_of(given) == "two classes" and len(classes) > 2:
        raise InputError(
            f"{where} target {name} has {len(classes)} classes ({listing(classes)}), but {given} "
            "needs two. Use --problem softmax, or recode the target."
        )
    problem = given or default_problem(len(classes))
    notes.append(_describe(name, counts, problem, inferred=not given, worded=worded))
    notes += merged_spellings(first["name"], (p for p in pairs if isinstance(p[0], str)))
    _warn_of_odd_classes(name, targets, counts, warnings)
    return problem, classes


def _check_kinds(
    targets: Mapping[str, dict[str, Any]], total: dict[str, int], given: str | None
) -> None:
    """Refuse words among numeric labels, or the reverse, unless both are plainly classes."""
    if target_of(given) == "quantity":
        odd = "words"
    elif all(total.values()):
        odd = min(total, key=total.__getitem__)
        mixing = any(t["words"] and t["numbers"] for t in targets.values())
        listed = all(t["labels"] is not None for t in targets.values())
        if mixing and listed and not few(total[odd], sum(total.values())):
            return
    else:
        return
    for site, target in targets.items():
        if target[odd]:
            place = ", ".join(filter(None, [site, target["first"][odd]]))
            others = f"{given} needs" if target_of(given) == "quantity" else "its other labels are"
            raise InputError(
                f"{place}: the target {quote(target['name'])} has {counted(total[odd], odd[:-1])}"
                f", but {others} {'numbers' if odd == 'words' else 'words'}. "
                "Write the labels in one way, and leave unknown ones empty."
            )


def _merge(pairs: list[Any]) -> dict[Label, int]:
    """Each class's rows, in class order: numbers by value, then words by the alphabet."""
    numbers: Counter[float] = Counter()
    written: dict[float, Label] = {}
    words = []
    for label, count in pairs:
        if isinstance(key := label_key(label), float):
            numbers[key] += count
            written.setdefault(key, label)
        else:
            words.append((label, count))
    merged = {written[key]: numbers[key] for key in sorted(numbers)}
    merged.update(usual_spellings(words).values())
    return merged


def _in_order_of_codes(counts: dict[Label, int], orders: list[list[str]]) -> dict[Label, int]:
    """Value labels keep their codes' order, so that 0 "Survived", 1 "Died" makes death positive."""
    order = [fold(word) for word in max(orders, key=len)]
    if {label_key(label) for label in counts} != set(order):
        return counts
    return {
        label: counts[label] for label in sorted(counts, key=lambda w: order.index(fold(str(w))))
    }


def _are_classes(counts: dict[Label, int], given: str | None) -> bool:
    values = [float(label) for label in counts]
    if len(values) <= 2:
        return bool(values)
    if not all(value.is_integer() for value in values) or 2 * len(values) > sum(counts.values()):
        return False
    numbering = values[0] in (0, 1) and values[-1] - values[0] + 1 == len(values)
    return len(values) <= MOST_INFERRED or (given is not None and numbering)


def _describe(
    name: str, counts: dict[Label, int], problem: str, *, inferred: bool, worded: bool
) -> str:
    classes = list(counts)
    text = f"Target {name} has {len(classes)} classes ({listing(classes, 10)})"
    text += f", so the problem is {problem} (inferred" if inferred else ""
    if inferred:
        quantity = len(classes) > 2 and not worded
        text += "; --problem least-squares takes it as a quantity)" if quantity else ")"
    if len(classes) == 2:
        text += (
            f". The positive class is {quote(classes[1])} ({counted(counts[classes[1]], 'row')})"
        )
    return text + "."


def _warn_of_odd_classes(
    name: str, targets: Mapping[str, dict[str, Any]], counts: dict[Label, int], warnings: list[str]
) -> None:
    if len(counts) == 2:
        return
    if lone := [label for label, count in counts.items() if count == 1]:
        warnings.append(f"Target {name} has one row only of {listing(lone)}. Check the spelling.")
    own = {site: {label_key(label) for label in t["labels"]} for site, t in targets.items()}
    if all(len(keys) == 2 for keys in own.values()):
        first, *others = own
        other = next(site for site in others if own[site] != own[first])
        warnings.append(
            f"Each site has two classes, but those of {other} are not those of {first}. "
            "If they mean the same, write them in the same way."
        )


def class_indexes(target: Target, classes: list[Label]) -> Indexes:
    """Each row's class, or -1 if its label is missing or is none of them."""
    positions = {label_key(label): i for i, label in enumerate(classes)}
    values, inverse = np.unique(target.numbers, return_inverse=True)
    by_value = np.array([positions.get(value, -1) for value in values.tolist()])[inverse]
    return np.where(
        target.words.codes >= 0, target.words.look_up(with_answers(positions)), by_value
    )
