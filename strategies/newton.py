"""FedNewton, the server's half: incremental Newton's method, applied to the inclusion.

    set-up   H̄ and b̄ are the means of the clients' affine models H_i x − b_i of G_i
    server   x solves 0 ∈ H̄x − b̄ + T(x), which needs no communication
    down     x
    up       ΔH_i and Δb_i from each client of the cohort, which has linearised again
    server   H̄ ← H̄ + ΣΔH_i / n;   b̄ ← b̄ + ΣΔb_i / n

`_newton_safeguard` keeps x within a trust region while the models are poor. `_newton_rough`
stands in for it where G has kinks, or Jacobians that vanish, and `_newton_fallback` changes from
the one to the other during a run.
"""

from dataclasses import replace
from typing import Unpack

import numpy as np

from fedroot._errors import InputError
from fedroot._linearised import AffineInclusion, coupled_coordinates, is_symmetric, scales, unpack
from fedroot._numerics import accumulate
from fedroot._schema import stored
from fedroot._types import Array, Indexes
from fedroot._wire import AffineModel, ModelChange, NewtonSetup, NewtonStep
from fedroot.strategies._adaptation import centred
from fedroot.strategies._newton_fallback import NewtonFallback, SafeguardedRule
from fedroot.strategies._newton_rough import InteriorPoint
from fedroot.strategies._newton_safeguard import TrustRegion
from fedroot.strategies._runtime import Federation, Rule, Traits
from fedroot.strategies.base import Options, Strategy

_LARGEST_DIMENSION = 10_000


@stored("newton", "safeguard coupled H b")
class NewtonRule(SafeguardedRule):
    coupled: Indexes  # The coordinates that T ties to others.
    # n·H̄, packed, and n·b̄. Each is a rounded sum and what rounding dropped from it.
    H: tuple[Array, Array] = (np.empty(0), np.empty(0))
    b: tuple[Array, Array] = (np.empty(0), np.empty(0))

    @classmethod
    def under(cls, safeguard: type[TrustRegion], x0: Array, federation: Federation) -> Rule:
        def plain(start: Array, seen: Federation) -> Rule:
            coupled: Indexes = np.empty(0, dtype=np.int64)
            if seen.has_resolvent:
                coupled = coupled_coordinates(seen.resolvent, start.size)
            return cls(safeguard=safeguard.around(start, seen), coupled=coupled)

        return centred(plain, x0, federation)

    def setup(self, federation: Federation) -> NewtonSetup:
        return self.safeguard.setup(federation)

    def rebuild(self, total: AffineModel, federation: Federation) -> None:
        self.H, self.b = total.H, total.b
        self.safeguard.rebuild(total, self._inclusion(federation), federation)

    def request(self, federation: Federation) -> NewtonStep:
        return self.safeguard.request(federation)

    def update(self, total: ModelChange, count: int, federation: Federation) -> None:
        if total.dH is not None and total.dH[0].size:
            self.H = accumulate(self.H, total.dH)
        self.b = accumulate(self.b, total.db)
        self.safeguard.judge(total, count, federation.n)
        self.safeguard.advance(self._inclusion(federation))

    def solution(self) -> Array:
        return self.safeguard.x

    def _inclusion(self, federation: Federation) -> AffineInclusion:
        """0 ∈ H̄x − b̄ + T(x)."""
        H_bar = unpack(np.add(*self.H) / federation.n, federation.dimension)
        b_bar = np.add(*self.b) / federation.n
        symmetric = federation.traits.symmetric or is_symmetric(H_bar)
        J_T = federation.resolvent if federation.has_resolvent else None
        rounding = float(np.finfo(federation.traits.dtype).eps)
        D = scales(H_bar, symmetric)
        return AffineInclusion(H_bar, b_bar, D, symmetric, J_T, self.coupled, rounding)


class FedNewton(Strategy):
    """Incremental Newton's method, for up to a few thousand unknowns.

    Each client keeps an affine model H_i x − b_i of G_i. The server holds their means and solves
    0 ∈ H̄x − b̄ + T(x), within a trust region while the models are poor. A sampled client
    linearises again near x and sends the change. There is nothing to tune.

    An operator without a `jacobian` is differentiated numerically. A linear model whose loss has
    kinks, such as the SVM, is solved by an interior-point method. Where the Jacobians of another
    convex function vanish, long secants take their place.

    >>> strategy = FedNewton(fraction_train=0.5)
    """

    _takes_local_steps = False

    name = "newton"

    def __init__(self, **options: Unpack[Options]) -> None:
        super().__init__(**options)

    def check(self, traits: Traits, dimension: int) -> None:
        super().check(replace(traits, set_valued=traits.set_valued and not traits.kinks), dimension)
        if dimension > _LARGEST_DIMENSION:
            raise InputError(
                f"FedNewton sends dense Jacobians, so it takes at most {_LARGEST_DIMENSION:,} "
                f"unknowns, not {dimension:,}. Use AcFedDR or FedOG."
            )

    def begin(self, x0: Array, federation: Federation) -> Rule:
        if federation.traits.set_valued:
            return NewtonRule.under(InteriorPoint, x0, federation)
        rule = NewtonRule.under(TrustRegion, x0, federation)
        return NewtonFallback(rule=rule, name=self.name, best=x0)
