"""Agnostic federated learning: the model whose loss at the worst site is least.

The game  min_w max_p Σ p_i f_i(w),  with p in the simplex, has the same solutions as

    min over (w, t) of   t + 2 Σ_i max(0, f_i(w) − t),

where t ends as the largest loss, and p_i as the slope of site i's term. In this form each site
keeps its own p_i. So no coordinate of x belongs to one site, and the server still sees only sums.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot._linearised import jacobian_by_differences
from fedroot._types import Array, Operator
from fedroot.problems._linear import Rounded
from fedroot.problems._numerical import resolve
from fedroot.problems._rows import round_kinks


def worst_site(operators: Iterable[Operator]) -> list["WorstSite"]:
    """Operators that minimise the largest of the clients' objectives, and not their mean.

    Each given operator needs an `objective`, which must be convex. Its `weight` is taken out, so
    a small site counts as much as a large one. x gains a last entry, which ends as the worst loss.
    A penalty or constraint must leave that entry free, as `Product((slice(-1), J))` does.

    >>> from fedroot import solve
    >>> from fedroot.problems import LeastSquares
    >>> sites = [LeastSquares([[1.0]], [y], bias=False) for y in (0.0, 1.0, 4.0)]
    >>> solve(worst_site(sites), [0.0, 0.0], engine="local").x.round(4)
    array([2., 2.])
    """
    operators = [] if callable(operators) else list(operators)
    if not operators:
        raise InputError("worst_site takes a list with one operator for each client.")
    for client, G in enumerate(operators):
        if not (callable(G) and callable(getattr(G, "objective", None))):
            raise InputError(
                f"Operator {client} has no objective(x), so its site's loss is unknown."
            )
    return [WorstSite(G, len(operators)) for G in operators]


class WorstSite:
    """The subdifferential of  t + 2·sites·max(0, f(w) − t)  in x = (w, t), for a site's loss f."""

    symmetric = monotone = set_valued = True

    def __init__(self, G: Any, sites: int) -> None:
        self._G, self._price = G, 2.0 * sites
        self._weight = float(getattr(G, "weight", 1.0))
        if hasattr(G, "dimension"):
            self.dimension = G.dimension + 1
        self._kinked = bool(getattr(G, "_roundable", False))
        self._roundable = self._kinked or not getattr(G, "set_valued", False)

    def _loss(self, w: Array) -> float:
        return float(self._G.objective(w)) / self._weight

    def objective(self, x: Array) -> float:
        return float(x[-1] + self._price * max(self._loss(x[:-1]) - x[-1], 0.0))

    def __call__(self, x: Array) -> Array:
        price = self._price * (self._loss(x[:-1]) > x[-1])
        return np.append(price / self._weight * self._G(x[:-1]), 1 - price)

    def resolvent(self, v: Array, step: float) -> Array:
        """It searches for the price at which the site's own resolvent brings its loss down to t."""
        from scipy.optimize import brentq

        G, v = self._G, np.asarray(v, dtype=float)
        w = v[:-1]

        def at(price: float) -> Array:
            nonlocal w
            own = step * price / self._weight
            if hasattr(G, "resolvent_from"):
                w = G.resolvent_from(v[:-1], own, w)
            else:
                w = G.resolvent(v[:-1], own) if hasattr(G, "resolvent") else resolve(G, v[:-1], own)
            return np.append(w, v[-1] + step * (price - 1))

        def excess(price: float) -> float:
            x = at(price)
            return self._loss(x[:-1]) - x[-1]

        if not np.isfinite(v).all() or excess(0.0) <= 0:
            return at(0.0)
        if excess(self._price) >= 0:
            return at(self._price)
        return at(brentq(excess, 0.0, self._price, xtol=1e-15, rtol=1e-14))

    def _rounded(self, x: Array, width: float | None, duals: Array | None) -> Rounded:
        """As for a linear model. The first column of the duals is that of the site's own kink."""
        G, w, half = self._G, x[:-1], self._price / 2
        if self._kinked:
            own = G._rounded(w, width, None if duals is None else duals[:, 1:])
        else:
            value = np.asarray(G(w), dtype=float)
            if hasattr(G, "jacobian"):
                H = H.toarray() if hasattr(H := G.jacobian(w), "toarray") else np.asarray(H)
            else:
                H = jacobian_by_differences(G, w, value, float(np.finfo(float).eps))
            own = Rounded(value, H, G.objective(w), 0.0, 0.0, np.empty((4, 0)))
        excess = np.array([own.objective / self._weight - x[-1]])
        kink = round_kinks(
            excess, np.ones(1), abs(x[-1]), width, None if duals is None else duals[:, :1]
        )
        normal, price = np.append(own.value / self._weight, -1.0), half * (1 + kink.slopes[0])
        # The price may be about to fall, and until it has the site's curvature must still count.
        stiff = max(price, half * (1 + kink.duals[0, 0])) / self._weight
        jacobian = half * kink.rates[0] * np.outer(normal, normal)
        jacobian[:-1, :-1] += stiff * own.jacobian
        value = price * normal
        value[-1] += 1
        return Rounded(
            value=value,
            jacobian=jacobian,
            objective=float(x[-1] + price * excess[0]),
            slack=max(float(kink.slacks[0]), own.slack / self._weight),
            gap=half * float(kink.gaps[0]) + stiff * own.gap,
            duals=np.hstack([kink.duals, own.duals]),
        )
