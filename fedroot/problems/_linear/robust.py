"""Logistic regression with ambiguous features, as a game against the choice of features."""

import numpy as np
from numpy.typing import ArrayLike

from fedroot._errors import InputError
from fedroot._types import Array, Indexes
from fedroot.problems import _checks
from fedroot.problems._linear.losses import LogisticLoss
from fedroot.problems._linear.models import Logistic
from fedroot.problems._rows import EVERY_ROW, Design, ScoreTotal, Total


class RobustLogistic:
    """The game  min_w max_p  weight · (Σ_j p_j · loss_j(w) + (l2/2)‖w‖²),  in x = (w, bias, p).

    X has shape (versions, rows, features), and loss_j is the mean logistic loss on version j of
    the rows. The server must keep p in the simplex, where the operator is monotone. This is
    section 6.4 of Tran-Dinh and Luo, arXiv:2301.03113.

    >>> from fedroot.resolvents import Product, Simplex
    >>> G = RobustLogistic([[[1.0], [-1.0]], [[2.0], [0.0]]], [1, 0])
    >>> T = Product((slice(-G.versions, None), Simplex()))
    >>> G(T(np.zeros(G.dimension), 1.0)).round(3)
    array([-0.5  ,  0.   , -0.693, -0.693])
    """

    symmetric = False
    monotone = True

    def __init__(
        self, X: ArrayLike, y: ArrayLike, *, l2: float = 0.0, weight: float = 1.0, bias: bool = True
    ) -> None:
        X = _checks.numbers("X", X)
        if X.ndim != 3 or 0 in X.shape[:2]:
            raise InputError(f"X must have shape (versions, rows, features), not {X.shape}.")
        self.versions, self.rows, features = X.shape
        self._loss = ScoreTotal(LogisticLoss(), _checks.signs(y, self.rows))
        # All versions as one data set, whose rows the adversary reweights.
        self._stack = Logistic(
            X.reshape(self.versions * self.rows, features),
            np.tile(self._loss.y, self.versions),
            l2=l2,
            weight=weight,
            bias=bias,
        )
        self.l2, self.weight = self._stack.l2, self._stack.weight
        self.dimension = self._stack.dimension + self.versions

    def _split(self, x: Array) -> tuple[Array, Array]:
        x = _checks.point(x, self.dimension)
        return x[: -self.versions], x[-self.versions :]

    def _scores(self, design: Design, w: Array) -> Array:
        return design.scores(w).reshape(self.versions, -1)

    def _value(self, x: Array, design: Design, loss: ScoreTotal) -> Array:
        w, p = self._split(x)
        z = self._scores(design, w)
        slopes = loss.slopes(z) * (p[:, None] * self.weight / z.shape[1])
        descent = design.combine(slopes.ravel()) + self._stack._ridge(w)
        return np.concatenate([descent, -self.weight * loss.values(z).mean(axis=1)])

    def __call__(self, x: Array) -> Array:
        return self._value(x, self._stack._design, self._loss)

    def batch(self, x: Array, indexes: Indexes) -> Array:
        """G(x) with the means taken over these rows only."""
        chosen = np.arange(self.versions * self.rows).reshape(self.versions, -1)[:, indexes]
        design = Design(self._stack._design.A[chosen.ravel()])
        return self._value(x, design, ScoreTotal(LogisticLoss(), self._loss.y[indexes]))

    def jacobian(self, x: Array) -> Array:
        (w, p), design = self._split(x), self._stack._design
        z, scale = self._scores(design, w), self.weight / self.rows
        curvature = (self._loss.curvature(z) * p[:, None] * scale).ravel()
        hessian = design.gram(np.maximum(curvature, 0)) - design.gram(np.maximum(-curvature, 0))
        hessian += np.diag(self._stack._ridge(np.ones_like(w)))
        gradients = _by_version(design, self._loss.slopes(z) * scale)
        return np.block([[hessian, gradients.T], [-gradients, np.zeros((len(p), len(p)))]])

    def resolvent(self, v: Array, step: float) -> Array:
        """The x with x + step·G(x) = v, where p is held at 0 rather than go negative.

        Negative p would make the game nonconvex. The server's simplex implies the bound, so the
        federation's solutions are the same.
        """
        return self.resolvent_from(v, step, v)

    def resolvent_from(self, v: Array, step: float, start: Array) -> Array:
        """The resolvent, found sooner if `start` is near it."""
        (w, p), stack = self._split(v), self._stack
        reply = _BestReply(self._loss, p, step * self.weight / self.rows)
        w = stack._resolve(reply, w, step, self._split(start)[0], {})
        return np.concatenate([w, reply.mixture(self._scores(stack._design, w))])


def _by_version(design: Design, slopes: Array) -> Array:
    """Each version's Aᵀ s, from slopes of shape (versions, rows)."""
    return (slopes[:, None, :] @ design.A.reshape(*slopes.shape, -1))[:, 0]


class _BestReply(Total):
    """The loss of the stacked scores once the adversary has replied, a convex function.

    Given w, the resolvent's p is (p₀ + rate · each version's total loss)₊. Putting it back leaves
    Σ p² / (2·rate), times the number of versions because the stack's mean is over all of them.
    """

    reach = 1e-9
    lasting = False

    def __init__(self, loss: ScoreTotal, center: Array, rate: float) -> None:
        self.loss, self.center, self.rate, self.versions = loss, center, rate, len(center)

    def mixture(self, z: Array) -> Array:
        totals = self.loss.values(z.reshape(self.versions, -1)).sum(axis=1)
        return np.maximum(self.center + self.rate * totals, 0)

    def total(self, z: Array) -> float:
        return float(np.sum(np.square(self.mixture(z)))) * self.versions / (2 * self.rate)

    def slopes(self, z: Array, rows: Indexes | slice = EVERY_ROW) -> Array:
        z = z.reshape(self.versions, -1)
        return (self.loss.slopes(z) * self.versions * self.mixture(z)[:, None]).ravel()

    def curvature(self, z: Array) -> Array:
        """A diagonal, and for each version a vector u that adds u uᵀ."""
        z, p = z.reshape(self.versions, -1), self.mixture(z)[:, None]
        vectors = self.loss.slopes(z) * np.sqrt(self.versions * self.rate * (p > 0))
        return np.stack([self.loss.curvature(z) * self.versions * p, vectors])

    def hessian_times(self, curvature: Array, change: Array) -> Array:
        (diagonal, u), change = curvature, change.reshape(self.versions, -1)
        return (diagonal * change + u * np.sum(u * change, axis=1, keepdims=True)).ravel()

    def diagonal(self, curvature: Array) -> Array:
        return (curvature[0] + np.square(curvature[1])).ravel()

    def rounding(self, slopes: Array, curvature: Array, sizes: Array) -> Array:
        curvature = np.abs(curvature)
        cancelled = curvature[1] * np.abs(self.center[:, None]) * np.sqrt(self.versions / self.rate)
        return np.abs(slopes) + self.hessian_times(curvature, sizes) + cancelled.ravel()

    def hessian(self, design: Design, curvature: Array) -> Array:
        gradients = _by_version(design, curvature[1])
        return design.gram(curvature[0].ravel()) + gradients.T @ gradients
