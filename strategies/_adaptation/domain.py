"""Keeping numerical resolvents inside T's domain.

An operator is often monotone, or defined at all, only where T allows x to be. A game against
weights in a simplex is an example. Outside, its resolvent need not exist. A client that finds
none resolves, from then on, G_i plus the normal cone of a box around T's domain. That leaves the
roots as they are.
"""

from typing import Any

import numpy as np

from fedroot._linearised import bounding_box
from fedroot._schema import stored
from fedroot._types import Array
from fedroot._wire import BoxSetup, BoxStep, WrappedReply
from fedroot.strategies._runtime import Federation, Rule, Wrapper

_LARGEST = float(np.finfo(np.float32).max)  # Stands for no bound, since messages are finite.


def within_domain(rule: Rule, federation: Federation) -> Rule:
    """The rule as it is, unless T bounds x and some client has no resolvent of its own."""
    if federation.traits.resolvent or not federation.has_resolvent:
        return rule
    box = bounding_box(federation.resolvent, federation.dimension)
    if np.isinf(box).all():
        return rule
    return InBox(rule=rule, box=np.clip(box, -_LARGEST, _LARGEST))


@stored("in-box", "rule box")
class InBox(Wrapper):
    box: Array  # The lower bounds, and the upper ones.

    def setup(self, federation: Federation) -> BoxSetup:
        return BoxSetup(inner=self.rule.setup(federation), box=self.box)

    def rebuild(self, total: WrappedReply, federation: Federation) -> None:
        self.rule.rebuild(total.inner, federation)

    def request(self, federation: Federation) -> BoxStep:
        return BoxStep(inner=self.rule.request(federation))

    def update(self, total: Any, count: int, federation: Federation) -> None:
        self.rule.update(total.inner, count, federation)
