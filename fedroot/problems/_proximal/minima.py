"""Ways to reach  argmin Σ_j loss_j(a_j·x) + ½ Σ_k m_k (x_k − center_k)²  from anywhere."""

import numpy as np

from fedroot._types import Array
from fedroot.problems._proximal.newton import EPSILON, minimise
from fedroot.problems._proximal.systems import Systems
from fedroot.problems._rows import Design, PiecewiseTotal, RoundedTotal, Total


def minimum(
    systems: Systems, loss: Total, m: Array, center: Array, guess: Array
) -> tuple[Array, bool]:
    """The minimum, and whether it was reached to rounding error."""
    # What the loss cannot see stays as in the center, however rounding moved it.
    unseen = center - loss.visible(center)
    x: Array = loss.visible(_best_start(systems.design, loss, m, center, guess)) + unseen
    if isinstance(loss, PiecewiseTotal):
        x, done = _piecewise_minimum(systems, loss, m, center, x)
    else:
        x, done = _smooth_minimum(systems, loss, m, center, x)
    return loss.visible(x) + unseen, done


def _best_start(design: Design, loss: Total, m: Array, center: Array, guess: Array) -> Array:
    """The better of the guess and zero, where no row's loss is saturated."""

    def objective(x: Array) -> float:
        value = loss.total(design.scores(x)) + np.vdot(m * (x - center), x - center) / 2
        return float(value) if np.isfinite(value) else np.inf

    return min([guess, np.zeros_like(center)], key=objective)


def _smooth_minimum(
    systems: Systems, loss: Total, m: Array, center: Array, x: Array
) -> tuple[Array, bool]:
    """The minimum for a differentiable loss, and whether it was reached."""
    x, done = minimise(systems, loss, m, center, x, 30)
    if done:
        return x, True
    # Huge scores make the loss look piecewise linear, and Newton's method then finds one kink per
    # step. Soften it to τ·loss(z/τ), which is the same problem in x/τ, and cool τ down to 1.
    largest = float(np.max(np.abs(systems.design.scores(x))))
    if 30 < largest < np.inf and not loss.quadratic and loss.reach > 0:
        for τ in np.geomspace(largest, 1, int(np.log(largest) / np.log(4)) + 2)[:-1]:
            x = τ * minimise(systems, loss, τ * m, center / τ, x / τ, 15)[0]
    return minimise(systems, loss, m, center, x, 300)


def _piecewise_minimum(
    systems: Systems, loss: PiecewiseTotal, m: Array, center: Array, x: Array
) -> tuple[Array, bool]:
    """The minimum for a piecewise linear loss, by the method of multipliers.

    Each pass minimises the loss with rounded corners and updates the rows' dual variables. The
    corners need not become sharp: the multipliers shift them until the answer is exact.
    """
    design, places = systems.design, np.abs(loss.kinks).max(axis=0)
    scale = float(places.max()) or 1.0
    rise = float(np.max(loss.piece_slopes[-1] - loss.piece_slopes[0])) or 1.0
    # The dual's curvature is A M⁻¹ Aᵀ, and the passes converge fast once the width is below it.
    width = float(np.max(loss.weighted(design.squares().scores(1 / m)))) / 100
    width = max(width, max(float(np.max(np.abs(design.scores(x)))), scale) / rise / 10)
    multipliers = systems.memory.get("slopes")
    if multipliers is None or width * np.abs(multipliers).max() > 1000 * scale:
        multipliers = np.zeros(design.rows)
    error = np.inf
    for _ in range(100):
        rounded = RoundedTotal(loss, multipliers, width)
        x, done = minimise(systems, rounded, m, center, x, 100)
        updated = rounded.next_multipliers(design.scores(x))
        # x is exact for rows whose kinks are off by this much, relative to their terms.
        sizes = np.maximum(places, 1e-3 * scale) + design.magnitudes().scores(np.abs(x))
        error, last_error = np.max(width * np.abs(updated - multipliers) / sizes), error
        multipliers = updated
        if done and error <= 100 * EPSILON:
            systems.memory["slopes"] = multipliers
            return x, True
        if error > last_error / 100:
            width = max(width / 10, 1e-10 * float(np.max(sizes)) / rise)
    return x, False
