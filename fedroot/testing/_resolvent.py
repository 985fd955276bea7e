"""The contract of T's resolvent."""

from itertools import permutations
from typing import Any

import numpy as np

from fedroot.protocols import Resolvent
from fedroot.testing._compare import call, require, require_close


def check_resolvent(resolvent: Resolvent, shape: int | tuple[int, ...], *, seed: int = 0) -> None:
    """Check that this is the resolvent of one monotone T at every step, for an x of this shape.

    If it has a `penalty`, T must be that function's subdifferential.

    >>> check_resolvent(lambda v, step: v / (1 + step), 3)
    """
    J: Any = resolvent
    random = np.random.default_rng(seed)
    for size, step in ((0.1, 0.03), (1.0, 1.0), (100.0, 0.5), (10.0, 200.0)):
        vs = [size * random.standard_normal(shape) for _ in range(4)]
        vs += [vs[0] + 0.01 * v for v in vs[1:]]
        xs = [call("The resolvent", J, v.shape, v, step) for v in vs]
        scale = max(float(np.linalg.norm(point)) for point in (*vs, *xs))
        for (v, x), (w, y) in permutations(zip(vs, xs, strict=True), 2):
            require(
                np.vdot(x - y, x - y) <= np.vdot(x - y, v - w) + 1e-10 * scale**2,
                "The resolvent is not firmly nonexpansive, so T is not monotone.",
            )
            if hasattr(J, "penalty"):
                _check_subgradient(J, v, x, y, step, 1e-10 * scale**2)
        for v, x in zip(vs, xs, strict=True):
            # (v − x)/step lies in T(x), so x is also the answer for a shorter step from nearer by.
            again = call("The resolvent", J, v.shape, x + (v - x) / 3, step / 3)
            require_close(again, x, 1e-8 * scale, "The resolvent's T changes with the step")


def _check_subgradient(J: Any, v: Any, x: Any, y: Any, step: float, slack: float) -> None:
    at_x, at_y = float(J.penalty(x.copy())), float(J.penalty(y.copy()))
    if np.isnan(at_x):  # A `Product` with a part that states no penalty.
        return
    require(np.isfinite(at_x), "penalty is infinite at a point that the resolvent returned.")
    require(
        step * (at_y - at_x) >= np.vdot(v - x, y - x) - slack - 1e-12 * step * abs(at_x),
        "The resolvent does not minimise step·penalty(x) + ½‖x − v‖².",
    )
