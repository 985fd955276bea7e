"""FedNewton, the client's half. It keeps an affine model H_i x − b_i of G_i.

    set-up   H_i = ∇G_i(x⁰);  b_i = H_i x⁰ − G_i x⁰
    down     x
    client   linearises again, at x or at a safer point near it
    up       ΔH_i and Δb_i

`_newton_safeguard` chooses that point, and keeps H_i where it still fits.
"""

from typing import Any, Self

import numpy as np

from fedroot import _numerics
from fedroot._linearised import pack, unpack
from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import AffineModel, ModelChange, NewtonSetup, NewtonStep
from fedroot.clients._newton_safeguard import Model, linearise, renew
from fedroot.clients._runtime import CheckedOperator, Client


class Modelling(Client):
    """A client's affine model, and how the server's sums are kept equal to it."""

    point: Array  # Where the model was made.
    value: Array  # G_i there.
    model: Array  # The packed entries of H_i, then b_i.
    owed: Array  # What rounding has so far withheld of the model from the server.

    @staticmethod
    def fields_for(made: Model, setup: NewtonSetup) -> dict[str, Any]:
        model = _packed(made, pack(made.H, setup.triangle))
        return {"point": made.point, "value": made.value, "model": model, "owed": 0 * model}

    def held(self) -> Model:
        d = self.point.size
        return Model(self.point, self.value, unpack(self.model[:-d], d))

    def whole(self, G: CheckedOperator) -> AffineModel:
        nothing, d = np.zeros_like(self.model), self.point.size
        sent, self.owed = _numerics.change(nothing, self.model, nothing, G.dtype)
        return AffineModel(H=sent[:-d], b=sent[-d:])

    def replace(
        self, G: CheckedOperator, old: Model, new: Model, step: NewtonStep
    ) -> tuple[Array | None, Array]:
        """Hold `new`, and return ΔH_i, or None if there is none, and Δb_i."""
        d, before, kept = self.point.size, self.model, new.H is old.H
        self.point, self.value = new.point, new.value
        self.model = _packed(new, before[:-d] if kept else pack(new.H, step.triangle))

        # What rounding withheld of H_i must be made up before H_i can be left out.
        paid = kept and np.all(np.abs(self.owed) <= np.finfo(G.dtype).eps * np.abs(before))
        first = before.size - d if (paid if step.renew is None else not step.renew) else 0
        sent, owed = _numerics.change(
            before[first:], self.model[first:], self.owed[first:], G.dtype
        )
        self.owed = np.concatenate([self.owed[:first], owed])
        return None if first else sent[:-d], sent[-d:]


@stored("newton-client", "point value model owed")
class NewtonClient(Modelling):
    @classmethod
    def create(cls, G: CheckedOperator, request: NewtonSetup) -> Self:
        return cls(**cls.fields_for(linearise(G, request.x.astype(np.float64)), request))

    def setup(self, G: CheckedOperator, request: NewtonSetup) -> AffineModel:
        return self.whole(G)

    def step(self, G: CheckedOperator, request: NewtonStep) -> ModelChange:
        renewal = renew(G, old := self.held(), request)
        dH, db = self.replace(G, old, renewal.model, request)
        poor, overshot, unfit = int(renewal.poor), int(renewal.overshot), int(renewal.unfit)
        return ModelChange(dH=dH, db=db, poor=poor, overshot=overshot, unfit=unfit)


def _packed(model: Model, entries: Array) -> Array:
    return np.concatenate([entries, model.H @ model.point - model.value])
