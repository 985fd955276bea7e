"""FedNewton's client halves for operators whose Jacobians say too little, or do not exist."""

from typing import Self

import numpy as np

from fedroot._linearised import Frame, curvature, descend, first_curvature, unpack
from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import (
    AffineModel,
    BarrierChange,
    BarrierModel,
    BarrierSetup,
    BarrierStep,
    ModelChange,
    SecantSetup,
    SecantStep,
)
from fedroot.clients._newton_safeguard import Model
from fedroot.clients._probes import long_secant
from fedroot.clients._runtime import CheckedOperator
from fedroot.clients.newton import Modelling

# The share of its old curvature that a model keeps.
_MEMORY = 0.3
# The secants' energy, relative to that of the client's last step in each unknown, and the most by
# which it falls in one turn. Shorter secants would pin x to kinks that it has yet to leave.
_HEAT = 2.0
_COOLING = 30.0
# After a step that overshot, secants much longer than it would make the next overshoot more. So
# their energy is then at most this multiple of the function's own rise in each unknown.
_AFTER_OVERSHOOT = 4.0


@stored("secant-client", "point value model owed energy")
class SecantClient(Modelling):
    """For the gradient of a convex function, which may jump. It never calls a Jacobian.

    It finds the y at which its exact G_i balances the other clients' models, and takes H_i from
    secants around y that are about as long as its steps. Whatever H_i is, a point where x stays
    put is a root.
    """

    energy: float

    @classmethod
    def create(cls, G: CheckedOperator, request: SecantSetup) -> Self:
        x = request.x.astype(np.float64)
        value = G(x).astype(np.float64)
        energy = long_secant(G, x)[0] * float(np.linalg.norm(value)) or 1.0
        model = Model(x, value, first_curvature(G.attempt, x, energy))
        return cls(**cls.fields_for(model, request), energy=energy)

    def setup(self, G: CheckedOperator, request: SecantSetup) -> AffineModel:
        return self.whole(G)

    def step(self, G: CheckedOperator, request: SecantStep) -> ModelChange:
        assert request.stiffness is not None
        x, old, d = request.x.astype(np.float64), self.held(), request.x.size
        frame = Frame.of(request.clients * unpack(request.stiffness, d))
        U, force = frame.axes, old(x)
        # In the frame the whole problem's stiffness is I. The others get a little even where they
        # have none, so that this client's problem has a root.
        own = U.T @ old.H @ U
        whole = (1e-3 + max(1.0, np.linalg.eigvalsh(own)[-1])) * np.eye(d)
        others = whole - own

        def imbalance(z: Array) -> Array | None:
            value = G.attempt(x + U @ z)
            return None if value is None else U.T @ (value - force) + others @ z

        # If x is out of G's domain, the search starts where the old model was made.
        start = np.zeros(d) if G.attempt(x) is not None else frame.dual.T @ (old.point - x)
        z = start + descend(lambda z: imbalance(start + z), np.eye(d), min(10 * d, 300), 1e-5)
        y = x + U @ z
        # On a kink a call gives the slope of one side. The balance gives the one between them.
        value = force - frame.dual @ (others @ z)
        step, change = y - old.point, value - old.value
        moved = float(np.sum(np.square(step @ frame.dual)) + z @ z)
        self.energy = max(_HEAT * moved / d, self.energy / _COOLING, 1e-250)
        if (rise := float(step @ change)) > step @ old.H @ step > 0:
            self.energy = min(self.energy, _AFTER_OVERSHOOT * rise / d)
        # Secants below rounding error would measure only that.
        blur = 1e3 * float(np.finfo(G.dtype).eps) * np.abs(y)
        energy = max(self.energy, request.clients * float(blur @ np.abs(old.H) @ blur))
        H = _MEMORY * old.H + (1 - _MEMORY) * curvature(G.attempt, y, frame, energy, 6)
        dH, db = self.replace(G, old, Model(y, value, _spanning(H, step, change)), request)
        return ModelChange(dH=dH, db=db, poor=0, overshot=0, unfit=0)


def _spanning(H: Array, step: Array, change: Array) -> Array:
    """H, raised until it accounts for the change in G over the last step."""
    rise = float(step @ change)
    if not (missing := rise - step @ H @ step) > 0 or not rise > 0:
        return H
    return H + missing * np.outer(change / rise, change / rise)


@stored("barrier-client", "point value model owed duals slack ceiling")
class BarrierClient(Modelling):
    """For a linear model whose loss has kinks. It keeps a dual variable for each row's kink."""

    duals: Array
    slack: float  # What the server's sum holds of this client.
    # The gap at x⁰. The certificate is relative to the first step's gap, which must not be larger.
    ceiling: float | None

    @classmethod
    def create(cls, G: CheckedOperator, request: BarrierSetup) -> Self:
        x = request.x.astype(np.float64)
        rounded = G.operator._rounded(x, None, None)
        model = Model(x, rounded.value, rounded.jacobian)
        return cls(
            **cls.fields_for(model, request),
            duals=rounded.duals,
            slack=rounded.slack,
            ceiling=rounded.gap,
        )

    def setup(self, G: CheckedOperator, request: BarrierSetup) -> BarrierModel:
        return BarrierModel(**vars(self.whole(G)), slack=self.slack)

    def step(self, G: CheckedOperator, request: BarrierStep) -> BarrierChange:
        x = request.x.astype(np.float64)
        rounded = G.operator._rounded(x, request.width, self.duals)
        dH, db = self.replace(G, self.held(), Model(x, rounded.value, rounded.jacobian), request)
        change, self.duals, self.slack = rounded.slack - self.slack, rounded.duals, rounded.slack
        gap, self.ceiling = min(rounded.gap, self.ceiling or rounded.gap), None
        return BarrierChange(dH=dH, db=db, poor=0, overshot=0, unfit=0, slack=change, gap=gap**2)
