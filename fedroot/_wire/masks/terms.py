"""The fields that masking adds to a request."""

import json
from dataclasses import dataclass
from functools import lru_cache

from fedroot._wire.masks.layout import Layout
from fedroot._wire.totals import MARKS, Form

OFFER = "mask.offer"  # The verb that asks a client for its public key of this session.
MASK = "mask"  # The `Terms`, the same for all who are asked.
PEERS = "mask.peers"  # The signed keys of the client's group, in the group's order.
PREFIXES = "mask.prefixes"  # The leading digits of the group's largest values, so far as known.
KEY_BYTES = 32


@dataclass(frozen=True)
class Terms:
    """How a reply is to be masked."""

    session: str  # Names the run, and this start of the server's part in it.
    shared: tuple[str, ...]  # The request's fields that are the same for the whole group.
    layout: Layout

    def to_text(self) -> str:
        layout, form = self.layout, self.layout.form
        marks = [sorted(getattr(form, mark)) for mark in MARKS]
        parts = self.session, self.shared, form.shapes, form.dicts, marks
        return json.dumps([*parts, layout.limbs, layout.digit], separators=(",", ":"))

    @staticmethod
    @lru_cache(maxsize=32)
    def from_text(text: str) -> "Terms":
        session, shared, shapes, dicts, marks, limbs, digit = json.loads(text)
        form = Form(
            {key: tuple(shape) for key, shape in shapes.items()},
            dicts=tuple(dicts),
            **dict(zip(MARKS, map(frozenset, marks), strict=True)),
        )
        return Terms(session, tuple(shared), Layout(form, limbs, digit))
