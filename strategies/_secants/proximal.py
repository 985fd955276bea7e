"""The minimum of a quadratic model plus T's penalty, which takes only calls of T's resolvent."""

import math

import numpy as np

from fedroot._linearised import Metric, Reach
from fedroot._types import Array, Resolvent
from fedroot.strategies._secants.curvature import Curvature

# The model is itself a guess, so its residual need only fall to this share.
_ACCURACY = 0.03
_MOST_ITERATIONS = 1000


def proximal_step(
    x: Array, gradient: Array, curvature: Curvature, J_T: Resolvent, reach: Reach
) -> tuple[Array, Array]:
    """A point x + d with 0 ≈ gradient + Bd + ξ, and that ξ in T(x + d).

    The point comes straight from the resolvent, so its zeros and bounds are exact. The method is
    FISTA with backtracking and restarts, on z in B's own metric as far as T allows that.
    """
    metric: Metric = curvature.metric.fitted_to(reach)
    J, times = metric.resolvent(J_T, x.size), curvature.product()
    start, g = metric.to_z(x), metric.pull(gradient)
    # The last point, the extrapolated one, and B times their distances from the start.
    z, ahead, Bz, B_ahead = start, start, np.zeros_like(x), np.zeros_like(x)
    L, age, goal, best = curvature.sigma, 0, None, (start, -g)
    for _ in range(_MOST_ITERATIONS):
        v = ahead - (g + B_ahead) / L
        new = J(v, 1 / L)
        move, d = new - ahead, new - start
        B_new = metric.pull(times(metric.to_x(d)))
        if not (length := float(move @ move)):
            return metric.to_x(new), metric.push(L * (v - new))
        if (steepness := float(move @ (B_new - B_ahead)) / length) > L:
            L = max(2 * L, min(steepness, 100 * L))
            continue
        xi = L * (v - new)
        residual = float(np.linalg.norm(g + B_new + xi))
        goal = _ACCURACY * L * math.sqrt(length) if goal is None else goal
        if (g + xi) @ d <= -0.75 * (d @ B_new):  # The step then passes the line search's test.
            best = new, xi
            if residual <= goal:
                break
        age = 0 if move @ (new - z) < 0 else age + 1
        momentum = age / (age + 3)
        ahead, B_ahead = new + momentum * (new - z), B_new + momentum * (B_new - Bz)
        z, Bz, L = new, B_new, 0.95 * L
    return metric.to_x(best[0]), metric.push(best[1])
