"""A Jacobian from an operator's values alone, whatever the units of the coordinates."""

from collections.abc import Callable

import numpy as np

from fedroot._types import Array

# G(x), or None where it is not defined.
Partial = Callable[[Array], Array | None]

# A coordinate's size need not be the length over which G varies, so these are tried after it.
_OTHER_LENGTHS = (1.0, 1e-3, 1e3, 1e-6, 1e6, 1e-9, 1e9)


def jacobian(G: Partial, x: Array, value: Array, epsilon: float) -> Array:
    """G's derivatives at x, where it has `value`, and a relative rounding error of `epsilon`.

    A column usually takes two calls. The result is exactly symmetric if it is nearly so.
    """
    matrix = np.column_stack([_column(G, x, value, index, epsilon) for index in range(x.size)])
    root = np.sqrt(np.abs(matrix.diagonal()))
    symmetric = np.all(np.abs(matrix - matrix.T) <= np.outer(_tolerance(epsilon) * root, root))
    return (matrix + matrix.T) / 2 if symmetric else matrix


def _tolerance(epsilon: float) -> float:
    return min(30 * epsilon ** (1 / 3), 0.02)


def _column(G: Partial, x: Array, value: Array, index: int, epsilon: float) -> Array:
    """The estimate from the first spacing at which two secants agree, or else from the best.

    Secants that span a jump never agree, and the column is then zero.
    """

    def secant(h: float) -> tuple[float, Array] | None:
        point = x.copy()
        point[index] += h
        h = point[index] - x[index]
        moved = G(point) if h else None
        return None if moved is None else (h, (moved - value) / h)

    best, least = np.zeros(x.size), 0.3
    for length in (abs(x[index]), *_OTHER_LENGTHS):
        h = epsilon ** (1 / 3) * length
        # The sides are unequal, since equal ones would agree on any odd function. On the edge of
        # G's domain both points lie on one side.
        ahead, behind = secant(h), secant(-2 * h)
        ahead, behind = ahead or secant(-h), behind or secant(2 * h)
        if ahead is None or behind is None or ahead[0] == behind[0]:
            continue
        (a, first), (b, second) = ahead, behind
        column = (a * second - b * first) / (a - b)
        if not (size := float(np.abs(column).max())):
            continue
        noise = 1e3 * epsilon * float(np.abs(value[column != 0]).max()) / h
        error = (float(np.abs(first - second).max()) + min(noise, 0.1 * size)) / size
        if error < least:
            best, least = column, error
        if error <= _tolerance(epsilon):
            break
    return best
