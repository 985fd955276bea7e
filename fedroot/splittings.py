"""Five ways to write the inclusion 0 ∈ G(x) + T(x) as an equation.

Each class is an operator. Find one of its roots, for example with `fedroot.coordinate.solve`,
and `solution(root)` is the x that solves the inclusion. J is the resolvent of T, a callable
`(v, step)`.
"""

import numpy as np

from fedroot import _checks
from fedroot._cocoercivity import cocoercivity_of
from fedroot._errors import InputError
from fedroot._types import Array, Operator, Resolvent

__all__ = [
    "BackwardForward",
    "DouglasRachford",
    "ForwardBackward",
    "ForwardBackwardForward",
    "ThreeOperator",
]


class _Splitting:
    def __init__(self, operator: Operator, resolvent: Resolvent, step: float) -> None:
        if not callable(resolvent):
            raise InputError("resolvent must be a callable (v, step), as in fedroot.resolvents.")
        self.operator = operator
        self.resolvent = resolvent
        self.step = _checks.number("step", step, above=0)

    def solution(self, root: Array) -> Array:
        """The solution of the inclusion that belongs to a root of this operator."""
        return self.resolvent(np.asarray(root, dtype=float), self.step)


class _Explicit(_Splitting):
    """A splitting that evaluates G, and so needs it to be single-valued."""

    def __init__(self, operator: Operator, resolvent: Resolvent, step: float) -> None:
        if getattr(operator, "set_valued", False):
            raise InputError(
                f"{type(self).__name__} needs a single-valued operator. Use DouglasRachford."
            )
        super().__init__(operator, resolvent, step)


class _ForwardFirst(_Explicit):
    def solution(self, root: Array) -> Array:
        """The solution J(x − λGx, λ). Unlike an inexact root, it meets T's constraints exactly."""
        x = np.asarray(root, dtype=float)
        return self.resolvent(x - self.step * self.operator(x), self.step)


def _averaged(step: float, cocoercivity: float | None) -> float | None:
    """The co-coercivity λ(4β − λ)/(4β) left after a forward step on a β-co-coercive operator."""
    if not cocoercivity or step >= 4 * cocoercivity:
        return None
    return step * (1 - step / (4 * cocoercivity))


class ForwardBackward(_ForwardFirst):
    """F x = (x − J(x − λGx, λ)) / λ, with λ = `step`.

    F is co-coercive if G is β-co-coercive and λ < 4β.

    >>> F = ForwardBackward(lambda x: x + 1, lambda v, step: np.maximum(v, 0), step=0.5)
    >>> F(np.zeros(1)), F.solution(np.zeros(1))
    (array([0.]), array([0.]))
    """

    def __call__(self, x: Array) -> Array:
        return (x - self.solution(x)) / self.step

    @property
    def cocoercivity(self) -> float | None:
        """F's constant, if G's is known."""
        return _averaged(self.step, cocoercivity_of(self.operator))


class BackwardForward(_Explicit):
    """H y = G(J(y, λ)) + (y − J(y, λ)) / λ, with λ = `step`. The solution is J(y, λ).

    H is co-coercive if G is β-co-coercive and λ < 4β.

    >>> H = BackwardForward(lambda x: x + 1, lambda v, step: np.maximum(v, 0), step=0.5)
    >>> H(np.array([-0.5])), H.solution(np.array([-0.5]))
    (array([0.]), array([0.]))
    """

    def __call__(self, y: Array) -> Array:
        x = self.solution(y)
        return self.operator(x) + (y - x) / self.step

    @property
    def cocoercivity(self) -> float | None:
        """H's constant, if G's is known."""
        return _averaged(self.step, cocoercivity_of(self.operator))


class ForwardBackwardForward(_ForwardFirst):
    """Tseng's S x = x − y − λ(Gx − Gy), where y = J(x − λGx, λ) and λ = `step`.

    G may be nonmonotone. It must be L-Lipschitz with λL < 1, or S can have false roots.

    >>> S = ForwardBackwardForward(lambda x: x + 1, lambda v, step: np.maximum(v, 0), step=0.5)
    >>> S(np.zeros(1)), S.solution(np.zeros(1))
    (array([0.]), array([0.]))
    """

    def __call__(self, x: Array) -> Array:
        u = x - self.step * self.operator(x)
        y = self.resolvent(u, self.step)
        return u - y + self.step * self.operator(y)

    @property
    def lipschitz(self) -> float | None:
        """S's constant (1 + λL)(2 + λL), if G's constant L is known."""
        L = getattr(self.operator, "lipschitz", None)
        return None if L is None else (1 + self.step * L) * (2 + self.step * L)


class DouglasRachford(_Splitting):
    """V u = (y − J_βG(2y − u)) / β, where y = J(u, β) and β = `step`. The solution is y.

    G must be monotone and may be set-valued. V is then β-co-coercive for any β. If G has no
    `resolvent(v, step)`, that is solved for numerically.

    >>> V = DouglasRachford(lambda x: x + 1, lambda v, step: np.maximum(v, 0), step=0.5)
    >>> bool(abs(V(np.array([-0.5]))[0]) < 1e-9), V.solution(np.array([-0.5]))
    (True, array([0.]))
    """

    def __call__(self, u: Array) -> Array:
        y = self.solution(u)
        return (y - self._backward(2 * y - u)) / self.step

    @property
    def cocoercivity(self) -> float | None:
        """V's constant."""
        return self.step

    def _backward(self, v: Array) -> Array:
        if (resolvent := getattr(self.operator, "resolvent", None)) is not None:
            return resolvent(v, self.step)
        from fedroot.problems import resolve

        return resolve(self.operator, v, self.step)


class ThreeOperator(DouglasRachford):
    """Davis and Yin's operator for 0 ∈ Gx + Cx + Tx: (y − J_βG(2y − u − βCy)) / β.

    Here y = J(u, β) is the solution and β = `step`. G is as for `DouglasRachford`. C, given as
    `forward`, must be c-co-coercive with β < 4c.

    >>> clip = lambda v, step: np.maximum(v, 0)
    >>> V = ThreeOperator(lambda x: x + 1, clip, step=0.5, forward=lambda x: x + 1)
    >>> bool(abs(V(np.array([-1.0]))[0]) < 1e-9), V.solution(np.array([-1.0]))
    (True, array([0.]))
    """

    def __init__(
        self, operator: Operator, resolvent: Resolvent, step: float, *, forward: Operator
    ) -> None:
        super().__init__(operator, resolvent, step)
        self.forward = forward

    def __call__(self, u: Array) -> Array:
        y = self.solution(u)
        return (y - self._backward(2 * y - u - self.step * self.forward(y))) / self.step

    @property
    def cocoercivity(self) -> float | None:
        """This operator's constant, if C's is known."""
        return _averaged(self.step, cocoercivity_of(self.forward))
