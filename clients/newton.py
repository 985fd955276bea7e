"""FedNewton, the client's half. It keeps an affine model H_i x − b_i of G_i.

    set-up   H_i = ∇G_i(x⁰);  b_i = H_i x⁰ − G_i x⁰
    down     x
    client   linearises again, at x or at a safer point near it
    up       ΔH_i and Δb_i

`_newton_safeguard` chooses that point, and keeps H_i where it still fits.
"""

from typing import Self

import numpy as np

from fedroot import _compensated
from fedroot._linearised import matrices
from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import AffineModel, ModelChange, NewtonSetup, NewtonStep
from fedroot.clients._newton_safeguard import Model, linearise, renew
from fedroot.clients._runtime import CheckedOperator, Client


@stored("newton-client", "point value model owed")
class NewtonClient(Client):
    point: Array  # Where the model was made.
    value: Array  # G_i there.
    model: Array  # The packed entries of H_i, then b_i.
    owed: Array  # What rounding has so far withheld of the model from the server.

    @classmethod
    def create(cls, G: CheckedOperator, request: NewtonSetup) -> Self:
        made = linearise(G, request.x.astype(np.float64))
        model = _packed(made, matrices.pack(made.H, request.triangle))
        return cls(point=made.point, value=made.value, model=model, owed=np.zeros_like(model))

    def setup(self, G: CheckedOperator, request: NewtonSetup) -> AffineModel:
        nothing, d = np.zeros_like(self.model), self.point.size
        sent, self.owed = _compensated.change(nothing, self.model, nothing, G.dtype)
        return AffineModel(H=sent[:-d], b=sent[-d:])

    def step(self, G: CheckedOperator, request: NewtonStep) -> ModelChange:
        x, d, before = request.x.astype(np.float64), self.point.size, self.model
        old = Model(self.point, self.value, matrices.unpack(before[:-d], d))
        stiffness = None if request.stiffness is None else matrices.unpack(request.stiffness, d)
        renewal = renew(G, old, x, stiffness, request.clients, request.triangle)
        new, kept = renewal.model, renewal.model.H is old.H
        self.point, self.value = new.point, new.value
        self.model = _packed(new, before[:-d] if kept else matrices.pack(new.H, request.triangle))

        # What rounding withheld of H_i must be made up before H_i can be left out.
        b_alone = kept and np.all(np.abs(self.owed) <= np.finfo(G.dtype).eps * np.abs(before))
        first = before.size - d if b_alone else 0
        sent, owed = _compensated.change(
            before[first:], self.model[first:], self.owed[first:], G.dtype
        )
        self.owed = np.concatenate([self.owed[:first], owed])
        return ModelChange(
            dH=None if b_alone else sent[:-d],
            db=sent[-d:],
            poor=int(renewal.poor),
            overshot=int(renewal.overshot),
        )


def _packed(model: Model, entries: Array) -> Array:
    return np.concatenate([entries, model.H @ model.point - model.value])
