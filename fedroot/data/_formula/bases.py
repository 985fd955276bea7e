"""Polynomials and splines of one column, as R defines them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fedroot._types import Array
from fedroot.data._formula.values import Unfit


def orthogonal_polynomials(x: Array, degree: int, moments: Sequence[float]) -> Array:
    """Polynomials that are orthonormal over all sites' rows.

    `moments` are those rows' count, their mean, and their sums of (x − mean)^k from k = 2.
    """
    count, mean, *sums = moments
    spread = np.sqrt(sums[0] / count) or 1.0
    powers = np.array([count, 0.0, *sums]) / spread ** np.arange(len(moments))
    steps = np.arange(degree + 1)
    gram = powers[steps[:, None] + steps]
    if np.linalg.eigvalsh(gram)[0] < 1e-11 * count:
        raise Unfit("needs more different values than its degree")
    monomials = ((x - mean) / spread)[:, None] ** steps
    return (monomials @ np.linalg.inv(np.linalg.cholesky(gram)).T)[:, 1:]


def _splines(knots: Sequence[float], bounds: Sequence[float], degree: int) -> Any:
    from scipy.interpolate import BSpline

    if len(bounds) != 2 or not (np.diff([bounds[0], *sorted(knots), bounds[1]]) > 0).all():
        raise Unfit("needs two boundary knots, and different knots between them")
    places = [*[bounds[0]] * (degree + 1), *sorted(knots), *[bounds[1]] * (degree + 1)]
    return BSpline(places, np.eye(len(places) - degree - 1), degree)


def b_splines(x: Array, knots: Sequence[float], bounds: Sequence[float], degree: int) -> Array:
    return _splines(knots, bounds, degree)(x)[:, 1:]


def natural_splines(x: Array, knots: Sequence[float], bounds: Sequence[float]) -> Array:
    """Cubic splines that go on as straight lines beyond the boundary knots."""
    splines, inside = _splines(knots, bounds, 3), np.clip(x, bounds[0], bounds[1])
    basis = splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)
    rotation, _ = np.linalg.qr(splines(bounds, nu=2)[:, 1:].T, mode="complete")
    return basis[:, 1:] @ rotation[:, 2:]
