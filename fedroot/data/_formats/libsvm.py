"""LIBSVM's text format: `label index:value index:value … # comment`."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from fedroot._errors import CellError, InputError
from fedroot._types import Array, Indexes
from fedroot.data import _limits as limits
from fedroot.data._rows import Rows, Source, Target
from fedroot.data._text import quote

_NUMBER = r"[-+]?+(?:(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+|(?i:inf(?:inity)?+|nan))"
_LINE = re.compile(
    rf"\s*+(?:({_NUMBER})(?!\S))?+(?:\s*+qid:\S++)?+((?:\s*+\d++:{_NUMBER}(?!\S))*+)\s*+", re.ASCII
)
_FEATURE = re.compile(r"\s*+(?:[^\s:;]++\s++)?+(?:qid|-?\d++):[^\s,;]*+(?!\S)")
_CHUNK_LINES = 5_000


def looks_like_libsvm(start: list[str], default: bool) -> bool:
    """Whether the first lines are labels with `index:value` pairs; `default` if only labels."""
    lines = [text for line in start if (text := line.partition("#")[0].strip())]
    featured = [line for line in lines if not re.fullmatch(_NUMBER, line)]
    if not featured:
        return default and bool(lines)
    # A table may have times, as in 10:30, but its rows go on with other cells.
    paired = sum(":" in line.rsplit(maxsplit=1)[-1] for line in featured)
    return _FEATURE.match(featured[0]) is not None and 2 * paired >= len(featured)


def read_libsvm(source: Source, lines: Iterable[str]) -> Rows:
    """Sparse rows whose column j is the file's index j, so that no two files can be shifted."""
    from scipy.sparse import csr_array

    records, chunks, count = _records(source, lines), [], 0
    while chunk := list(islice(records, _CHUNK_LINES)):
        count += len(chunk)
        limits.check("rows", count, source.origin)
        chunks.append(_convert(source, chunk))
    if not chunks:
        raise InputError(f"{source.origin} is empty: it has only comments.")
    at, labels, sizes, indexes, values = map(np.concatenate, zip(*chunks, strict=True))
    starts = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)
    X = csr_array((values, indexes, starts), shape=(count, int(indexes.max(initial=0)) + 1))
    X.sort_indices()
    if not X.has_canonical_format:
        rows = np.repeat(np.arange(count), sizes)
        twice = np.flatnonzero((np.diff(X.indices) == 0) & (np.diff(rows) == 0))[0]
        raise InputError(
            f"{source.place(at[rows[twice]])}: index {X.indices[twice]} appears twice. Keep one."
        )
    target = None if np.isnan(labels).all() else Target.of_numbers("label", labels)
    return Rows(source, at, X, target, first_index=int(indexes.min(initial=1)), scale="none")


def _records(source: Source, lines: Iterable[str]) -> Iterator[tuple[int, str, str]]:
    """Each row's line number, label and pairs."""
    for at, line in enumerate(lines, 1):
        text = line.partition("#")[0]
        if not text or text.isspace():
            continue
        match = _LINE.fullmatch(text)
        if match is None:
            good = _LINE.match(text)
            token = (text[good.end() if good else 0 :].split() or [text])[0]
            expected = "index:value" if good and good[0].strip() else "one numeric label"
            raise CellError(
                f"{source.place(at)}: expected {expected}, but found ", quote(token), "."
            )
        yield at, match[1] or "nan", match[2]


def _convert(
    source: Source, chunk: list[tuple[int, str, str]]
) -> tuple[Indexes, Array, Indexes, Indexes, Array]:
    lines, texts, pairs = zip(*chunk, strict=True)
    labels = np.array(texts, dtype=float)
    sizes = np.array([text.count(":") for text in pairs])
    numbers = np.array(" ".join(pairs).replace(":", " ").split(), dtype=float)
    indexes, values = numbers[::2], numbers[1::2].copy()
    owners = np.repeat(lines, sizes)
    if len(far := np.flatnonzero(indexes > limits.LIMITS["features"])):
        raise InputError(
            f"{source.place(owners[far[0]])}: feature index {indexes[far[0]]:.0f} is past the "
            f"limit of {limits.LIMITS['features']:,} features. Number the features from 1."
        )
    bad = [*owners[~(np.abs(values) <= limits.LARGEST_VALUE)][:1]]
    bad += [*np.array(lines)[np.abs(labels) > limits.LARGEST_VALUE][:1]]
    if bad:
        raise InputError(
            f"{source.place(min(bad))}: a value is infinite, NaN or beyond "
            f"{limits.LARGEST_VALUE:g}. Correct it or remove it."
        )
    return np.array(lines), labels, sizes, indexes.astype(np.int32), values
