"""Finding numbers that stand for an unknown value, such as -999 or 9999."""

import numpy as np

from fedroot._types import Array, Indexes

# -1 and 9 are common codes, but also ordinary values, so they need more evidence.
_CODES = {-1.0, -7.0, -8.0, -9.0, 9.0, 99.9, 999.9, 9999.9, 999.99, 9999.99}
_CODES |= {float(digit * length) for digit in "789" for length in range(2, 10)}
_CODES |= {10.0**length - less for length in range(2, 10) for less in (2, 3)}
_CODES |= {-code for code in _CODES if code > 9}
_SORTED = np.array(sorted(_CODES))


def columns_with_codes(numbers: Array) -> list[tuple[int, float]]:
    """Each column and usual code that lies apart from all the column's other numbers."""
    ends = np.array([np.fmin.reduce(numbers), np.fmax.reduce(numbers)])
    suspects = [j for j, pair in enumerate(ends.round(3).T.tolist()) if _CODES.intersection(pair)]
    return [(j, code) for j in suspects for code in _codes_in(numbers[:, j])]


def _codes_in(column: Array) -> list[float]:
    values, counts = np.unique(column[~np.isnan(column)].round(3), return_counts=True)
    if len(values) == 1:  # A site that did not measure the column may fill it with the code.
        return [float(values[0])] if abs(values[0]) >= 999 or values[0] <= -99 else []
    found: list[float] = []
    for sign in (1, -1):
        # Several codes may lie together, as 98 and 99 do for "refused" and "unknown".
        inward, uses = values[::-sign], counts[::-sign]
        for k in range(1, min(4, len(values))):
            if inward[k - 1] not in _CODES:
                break
            ordinary = np.abs(inward[k:]) < 99
            ordinary |= ~np.isin(inward[k:], _SORTED)  # the codes at the other end
            rest = inward[k:][ordinary], uses[k:][ordinary]
            if ordinary.any() and _lies_apart(inward[k - 1], uses[:k].sum(), *rest):
                found += inward[:k].tolist()
                break
    return sorted(set(found))


def _lies_apart(code: float, uses: int, others: Array, counts: Indexes) -> bool:
    """Whether the code, which is in so many cells, is no natural neighbour of the other values."""
    size, rows = abs(code), counts.sum()
    gap, span = np.abs(others - code).min(), np.ptp(others)
    if size < 10:
        if code > 0:  # 9 on a scale of up to five points
            scale = len(others) > 1 and others.min() >= 0 and others.max() <= 5
            return scale and uses >= 3 and counts.min() >= 3 and (others % 1 == 0).all()
        if others.min() < 0 or uses < 3:
            return False
        return code < -1 or (len(others) >= 10 and uses > 2 * counts[others <= 1].sum())
    if code < 0 <= others.min():
        return True
    if size < 100:
        mostly_zero = counts[others == 0].sum() > 0.9 * rows  # as the pixels at an image's edge
        return rows >= 10 and gap >= max(span, size / 2) and (uses >= 3 or not mostly_zero)
    if uses >= 3 and len(others) >= 10 and gap >= span / 5:
        return True
    return gap >= max(span, size * (0.5 if rows >= 5 else 0.8))
