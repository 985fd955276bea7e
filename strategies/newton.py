"""FedNewton, the server's half: incremental Newton's method, applied to the inclusion.

    set-up   H̄ and b̄ are the means of the clients' affine models H_i x − b_i of G_i
    server   x solves 0 ∈ H̄x − b̄ + T(x), which needs no communication
    down     x
    up       ΔH_i and Δb_i from each client of the cohort, which has linearised again
    server   H̄ ← H̄ + ΣΔH_i / n;   b̄ ← b̄ + ΣΔb_i / n

`_newton_safeguard` keeps x within a trust region while the models are poor.
"""

from typing import Unpack

import numpy as np

from fedroot._compensated import accumulate
from fedroot._errors import InputError
from fedroot._linearised import AffineInclusion, coupled_coordinates, matrices
from fedroot._schema import stored
from fedroot._types import Array, Indexes
from fedroot._wire import AffineModel, ModelChange, NewtonSetup, NewtonStep
from fedroot.strategies._newton_safeguard import TrustRegion
from fedroot.strategies._runtime import Federation, Rule, Traits
from fedroot.strategies.base import Options, Strategy

_LARGEST_DIMENSION = 10_000


@stored("newton", "safeguard coupled H b")
class NewtonRule(Rule):
    safeguard: TrustRegion  # It holds x.
    coupled: Indexes  # The coordinates that T ties to others.
    # n·H̄, packed, and n·b̄. Each is a rounded sum and what rounding dropped from it.
    H: tuple[Array, Array] = (np.empty(0), np.empty(0))
    b: tuple[Array, Array] = (np.empty(0), np.empty(0))

    def setup(self, federation: Federation) -> NewtonSetup:
        return NewtonSetup(x=self.solution(), triangle=federation.traits.symmetric)

    def rebuild(self, total: AffineModel, federation: Federation) -> None:
        self.H, self.b = total.H, total.b
        self.safeguard.advance(self._inclusion(federation))

    def request(self, federation: Federation) -> NewtonStep:
        return NewtonStep(
            x=self.solution(),
            triangle=federation.traits.symmetric,
            clients=federation.n,
            stiffness=self.safeguard.stiffness,
        )

    def update(self, total: ModelChange, count: int, federation: Federation) -> None:
        if total.dH is not None:
            self.H = accumulate(self.H, total.dH)
        self.b = accumulate(self.b, total.db)
        self.safeguard.judge(total, count, federation.n)
        self.safeguard.advance(self._inclusion(federation))

    def solution(self) -> Array:
        return self.safeguard.x

    def _inclusion(self, federation: Federation) -> AffineInclusion:
        """0 ∈ H̄x − b̄ + T(x)."""
        H_bar = matrices.unpack(np.add(*self.H) / federation.n, federation.dimension)
        b_bar = np.add(*self.b) / federation.n
        symmetric = federation.traits.symmetric or matrices.is_symmetric(H_bar)
        J_T = federation.resolvent if federation.has_resolvent else None
        rounding = float(np.finfo(federation.traits.dtype).eps)
        scales = matrices.scales(H_bar, symmetric)
        return AffineInclusion(H_bar, b_bar, scales, symmetric, J_T, self.coupled, rounding)


class FedNewton(Strategy):
    """Incremental Newton's method, for G_i with a Jacobian and up to a few thousand unknowns.

    Each client keeps an affine model H_i x − b_i of G_i. The server holds their means and solves
    0 ∈ H̄x − b̄ + T(x), within a trust region while the models are poor. A sampled client
    linearises again near x and sends the change. There is nothing to tune.

    >>> strategy = FedNewton(fraction_train=0.5)
    """

    name = "newton"

    def __init__(self, **options: Unpack[Options]) -> None:
        super().__init__(**options)

    def check(self, traits: Traits, dimension: int) -> None:
        super().check(traits, dimension)
        if not traits.jacobian:
            raise InputError(
                "FedNewton needs a jacobian(x) method on every operator, and some have none. "
                "Add it, or use AcFedDR or FedOG."
            )
        if dimension > _LARGEST_DIMENSION:
            raise InputError(
                f"FedNewton sends dense Jacobians, so it takes at most {_LARGEST_DIMENSION:,} "
                f"unknowns, not {dimension:,}. Use AcFedDR or FedOG."
            )

    def begin(self, x0: Array, federation: Federation) -> Rule:
        coupled: Indexes = np.empty(0, dtype=np.int64)
        if federation.has_resolvent:
            coupled = coupled_coordinates(federation.resolvent, x0.size)
        return NewtonRule(safeguard=TrustRegion.around(x0, federation), coupled=coupled)
