"""The total loss of a client's rows as a function of their scores z, with its derivatives."""

import numpy as np

from fedroot._types import Array, Indexes
from fedroot.problems._rows.design import Design
from fedroot.protocols import Loss

EVERY_ROW = slice(None)


def softmax(z: Array) -> Array:
    """Probabilities from scores of shape (classes, rows)."""
    p = np.exp(z - z.max(axis=0))
    p /= p.sum(axis=0)
    return p


class Total:
    """A convex function of all the rows' scores."""

    # The shape of one row's scores, and a bound on the second derivative if there is one.
    shape: tuple[int, ...] = ()
    bound: float | None = None
    # While no score moves farther than this, the loss is as good as quadratic.
    reach = 0.1
    # Whether the curvature is the same everywhere, and whether the loss is the same in each call.
    quadratic = False
    lasting = True
    # The rows' weights, if they are not all 1.
    weights: Array | None = None

    def weighted(self, values: Array, rows: Indexes | slice = EVERY_ROW) -> Array:
        return values if self.weights is None else values * self.weights[rows]

    def total(self, z: Array) -> float:
        raise NotImplementedError

    def slopes(self, z: Array, rows: Indexes | slice = EVERY_ROW) -> Array:
        """The derivatives, for the scores of these rows."""
        raise NotImplementedError

    def visible(self, weights: Array) -> Array:
        """The weights without any part that the loss ignores whatever the rows."""
        return weights

    def balance(self, gradient: Array, terms: Array) -> Array:
        """The gradient without the rounding error in that part, taken from the largest terms."""
        return gradient

    def curvature(self, z: Array) -> Array:
        """The second derivatives, in the form that the methods below take."""
        raise NotImplementedError

    def hessian_times(self, curvature: Array, change: Array) -> Array:
        """How the slopes change when the scores do."""
        return curvature * change

    def diagonal(self, curvature: Array) -> Array:
        return curvature

    def rounding(self, slopes: Array, curvature: Array, sizes: Array) -> Array:
        """The slopes' rounding error over epsilon, for scores summed from terms of these sizes."""
        return np.abs(slopes) + self.diagonal(curvature) * sizes

    def hessian(self, design: Design, curvature: Array) -> Array:
        """The Hessian of the total with respect to the flat weights."""
        return design.gram(curvature)


class ScoreTotal(Total):
    """Σ weight_j · loss(z_j + offset_j, y_j), for a loss of one score per row."""

    def __init__(
        self, loss: Loss, y: Array, weights: Array | None = None, offset: Array | None = None
    ) -> None:
        self.loss, self.y, self.weights, self.offset = loss, y, weights, offset
        self.quadratic = bool(getattr(loss, "quadratic", False))
        self.reach = np.inf if self.quadratic else float(getattr(loss, "reach", 0.0))
        if (bound := getattr(loss, "curvature_bound", None)) is not None:
            self.bound = float(bound if weights is None else bound * weights.max())

    def shifted(self, z: Array, rows: Indexes | slice = EVERY_ROW) -> Array:
        return z if self.offset is None else z + self.offset[rows]

    def values(self, z: Array) -> Array:
        return self.weighted(self.loss.value(self.shifted(z), self.y))

    def total(self, z: Array) -> float:
        return float(np.sum(self.values(z)))

    def slopes(self, z: Array, rows: Indexes | slice = EVERY_ROW) -> Array:
        return self.weighted(self.loss.derivative(self.shifted(z, rows), self.y[rows]), rows)

    def curvature(self, z: Array) -> Array:
        return self.weighted(self.loss.second_derivative(self.shifted(z), self.y))

    def rounding(self, slopes: Array, curvature: Array, sizes: Array) -> Array:
        if self.offset is not None:
            sizes = sizes + np.abs(self.offset)
        if self.reach == 0:
            # Nothing is known of how the loss works out its slope. Terms of this size may cancel.
            return np.abs(slopes) + curvature * sizes + np.abs(self.slopes(np.zeros_like(sizes)))
        return np.abs(slopes) + curvature * (sizes if self.quadratic else sizes + self.reach)

    def hessian(self, design: Design, curvature: Array) -> Array:
        if not self.quadratic:
            return design.gram(curvature)
        return design.cache.fetch("gram", lambda: design.gram(curvature)).copy()


class SoftmaxTotal(Total):
    """Σ weight_j · (log Σ_k exp(z_kj) − z_yj), for class indexes y."""

    def __init__(self, y: Indexes, classes: int, weights: Array | None = None) -> None:
        self.y, self.shape, self.weights = y, (classes,), weights
        self.bound = 0.5 if weights is None else 0.5 * float(weights.max())

    def total(self, z: Array) -> float:
        rows, top = np.arange(z.shape[1]), z.argmax(axis=0)
        z = z - z[top, rows]
        others = np.exp(z)
        others[top, rows] = 0
        return float(np.sum(self.weighted(np.log1p(others.sum(axis=0)) - z[self.y, rows])))

    def slopes(self, z: Array, rows: Indexes | slice = EVERY_ROW) -> Array:
        # p_y − 1 as minus the other probabilities, which does not cancel when p_y is near 1.
        p, own = softmax(z), (self.y[rows], np.arange(z.shape[1]))
        p[own] = 0
        p[own] = -p.sum(axis=0)
        return self.weighted(p, rows)

    def visible(self, weights: Array) -> Array:
        return weights - weights.mean(axis=0)

    def balance(self, gradient: Array, terms: Array) -> Array:
        return gradient - gradient.sum(axis=0) * (terms / terms.sum(axis=0))

    def curvature(self, z: Array) -> Array:
        return np.maximum(softmax(z), 1e-100)

    def hessian_times(self, curvature: Array, change: Array) -> Array:
        change = change - change[curvature.argmax(axis=0), np.arange(change.shape[1])]
        return self.weighted(curvature * (change - np.sum(curvature * change, axis=0)))

    def diagonal(self, curvature: Array) -> Array:
        return self.weighted(curvature * ((1 - np.eye(len(curvature))) @ curvature))

    def hessian(self, design: Design, curvature: Array) -> Array:
        classes, size = len(curvature), design.columns
        blocks = np.zeros((classes, size, classes, size))
        for k in range(classes):
            for j in range(k):
                block = design.gram(self.weighted(curvature[k] * curvature[j]))
                blocks[k, :, j] = blocks[j, :, k] = -block
                blocks[k, :, k] += block
                blocks[j, :, j] += block
        return blocks.reshape(classes * size, -1)
