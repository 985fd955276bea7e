"""Where each field of a reply lies in the one array of integers that is masked.

The array holds, in order: the numbers that are added; a 1 for each optional field that is present;
the bins of each `Largest`; and a zero, by which the server knows that the masks have cancelled.

A largest value cannot be added, so each client counts itself in one of many bins, and the server
reads the highest bin that is not empty. A round uses logarithmic bins, once. Outside a round the
value is exact: the bins are the next digit of its bits, and the server asks once for each digit.
"""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fedroot._types import Payload
from fedroot._wire.masks import fixed_point
from fedroot._wire.masks.fixed_point import Limbs, OutOfRangeError
from fedroot._wire.totals import BINS_PER_OCTAVE, DROPPED, OCTAVES, Form, Total, bin_of, upper_edge

DIGITS, _DIGIT_BITS = 7, 9  # A float from 0 has 63 bits, which sort as the floats do.
_COUNT_BITS = 4  # A count is at most the size of a group.
_COUNTS_PER_LIMB = 32 // _COUNT_BITS

Shapes = dict[str, tuple[int, ...]]


class SumError(ValueError):
    """A group's masked replies do not add up to a reply."""


@dataclass(frozen=True)
class Layout:
    form: Form
    limbs: int
    digit: int | None  # Which digit of the largest values is asked for; None in a round.

    def write(self, reply: Payload, prefixes: Sequence[int]) -> tuple[str, Limbs]:
        """The keys and shapes in the reply's dicts as text, and the reply's integers."""
        held = [] if self.digit else sorted(k for k in reply if k.startswith(self.form.dicts))
        entries = {key: np.shape(reply[key]) for key in held}
        parts = [
            np.ravel(reply[key]) if key in reply else np.zeros(math.prod(shape))
            for key, shape in (self._added | entries).items()
        ]
        present = [key in reply for key in self._optional]
        try:
            numbers = fixed_point.encode(np.concatenate([*parts, present]), self.limbs)
        except OutOfRangeError as error:
            sizes = [np.abs(part).max(initial=0) for part in parts]
            key = list(self._added | entries)[int(np.argmax(sizes))]
            raise OutOfRangeError(f"its reply's {key} is {error}") from None
        counts = np.zeros((self.limbs, self._bin_columns * len(self._largest) + 1), dtype=np.int64)
        for field, key in enumerate(self._largest):
            index = self._bin(reply.get(key, 0.0), prefixes[field] if self.digit else 0)
            if index is not None:
                word, place = divmod(index, _COUNTS_PER_LIMB)
                column, limb = divmod(word, self.limbs)
                counts[limb, field * self._bin_columns + column] = 1 << _COUNT_BITS * place
        return json.dumps(entries) if entries else "", np.hstack([numbers, counts])

    def vetoed(self, reply: Payload, entries: str) -> NDArray[np.intp]:
        """The integers that nobody may read: none, or after a veto all other numbers."""
        if not any(reply.get(key) for key in self.form.veto):
            return np.zeros(0, dtype=np.intp)
        shapes = self._added | _shapes(entries)
        others = [key not in self.form.veto for key in shapes]
        return np.flatnonzero(np.repeat(others, list(map(math.prod, shapes.values()))))

    def columns(self, entries: str) -> int:
        """How many integers a reply has."""
        numbers = sum(map(math.prod, (self._added | _shapes(entries)).values()))
        return numbers + len(self._optional) + self._bin_columns * len(self._largest) + 1

    def read(self, entries: str, words: Limbs, prefixes: Sequence[int]) -> tuple[Total, list[int]]:
        """A group's total from the sum of its integers, and the longer prefixes of its largest.

        Until the last digit is in, each largest value is an upper bound.
        """
        if fixed_point.carry(words)[:, -1].any():
            raise SumError("their masks do not cancel")
        end = words.shape[1] - 1 - self._bin_columns * len(self._largest)
        values, dropped = fixed_point.decode(words[:, :end])
        total, start = Total(), 0
        for key, shape in (self._added | _shapes(entries)).items():
            span = slice(start, start := start + math.prod(shape))
            total[key] = values[span].reshape(shape) if shape else values[span].item()
            if key in self.form.whole and not shape and total[key].is_integer():
                total[key] = round(total[key])
            elif key in self.form.precise:
                total[key + DROPPED] = dropped[span].reshape(shape)
        if self.vetoed(total, entries).size:  # They hold only noise.
            total.update({key: 0 * total[key] for key in total.keys() - self.form.veto})
        longer = []
        for field, key in enumerate(self._largest):
            bins = words[:, end + field * self._bin_columns :][:, : self._bin_columns]
            top = self._highest_bin(bins.T.ravel())
            if self.digit is None:
                total[key] = top
            else:
                longer.append((prefixes[field] if self.digit else 0) << _DIGIT_BITS | top)
                bits = (longer[-1] + 1 << self._bits_to_come) - 1
                total[key] = np.int64(bits).view(np.float64).item()
        for key, count in zip(self._optional, values[start:], strict=True):
            if not count:
                del total[key]
                total.pop(key + DROPPED, None)
        if self.digit is None:
            total.update({key: upper_edge(total[key]) for key in self._largest if key in total})
        return total, longer

    @cached_property
    def _added(self) -> Shapes:
        """The fields that are added. A request for a later digit has none."""
        shapes = {} if self.digit else self.form.shapes
        return {key: shape for key, shape in shapes.items() if key not in self.form.largest}

    @cached_property
    def _optional(self) -> list[str]:
        return [] if self.digit else sorted(self.form.optional)

    @cached_property
    def _largest(self) -> list[str]:
        return sorted(self.form.largest)

    @property
    def _bins(self) -> int:
        return 2 * OCTAVES * BINS_PER_OCTAVE + 1 if self.digit is None else 2**_DIGIT_BITS

    @property
    def _bin_columns(self) -> int:
        return -(-self._bins // (_COUNTS_PER_LIMB * self.limbs))

    @property
    def _bits_to_come(self) -> int:
        return _DIGIT_BITS * (DIGITS - 1 - (self.digit or 0))

    def _bin(self, value: float, prefix: int) -> int | None:
        """The bin of a client's value, or None once a larger value has left it behind."""
        if self.digit is None:
            return bin_of(value)
        leading = np.float64(value if value > 0 else 0.0).view(np.int64).item()
        own, digit = divmod(leading >> self._bits_to_come, 2**_DIGIT_BITS)
        return digit if own == prefix else None

    def _highest_bin(self, words: Limbs) -> int:
        if not len(filled := np.flatnonzero(words)):
            return self._bins - 1  # The value changed between two digits, so keep the bound.
        place = (int(words[filled[-1]]).bit_length() - 1) // _COUNT_BITS
        return int(filled[-1]) * _COUNTS_PER_LIMB + place


def _shapes(entries: str) -> Shapes:
    return {key: tuple(shape) for key, shape in json.loads(entries or "{}").items()}


@dataclass(frozen=True)
class MaskedForm(Form):
    """Replies of one array of integers, whose name says with which others it is to be added.

    The name is "NUMBER DIGIT ENTRIES", where the number is the group's first member. With no
    layout the replies are offers of keys, and the number is the client's own.
    """

    layout: Layout | None = None

    def flaw(self, reply: Payload) -> str | None:
        try:
            ((name, words),) = reply.items()
            number, digit, entries = name.split(" ", 2)
            sound = number.isdigit() and words.dtype == np.uint32
            if sound and (layout := self.layout):
                shape = layout.limbs, layout.columns(entries)
                sound = digit == str(layout.digit or 0) and words.shape == shape
        except (ValueError, TypeError, AttributeError):
            sound = False
        return None if sound else "its reply is not masked as it was asked to be"

    def total(self, terms: Iterable[Payload | None]) -> Total | None:
        """The sum under each name. Integers add up the same in any order."""
        total = Total()
        for term in filter(None, terms):
            for name, words in term.items():
                if name in total:
                    total[name] += words
                else:
                    total[name] = words.astype(np.int64)
        return total or None
