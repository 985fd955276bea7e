"""A pass hears every client exactly once, over as many rounds as that takes."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fedroot._schema import stored
from fedroot.strategies._runtime.federation import Federation


@stored("pass", "heard")
@dataclass
class Pass:
    """Who has been heard. A rule calls `summon` with each request, and `note` with each update."""

    heard: NDArray[np.bool_]

    @classmethod
    def begin(cls, federation: Federation) -> Self:
        return cls(np.zeros(federation.n, dtype=bool))

    @property
    def complete(self) -> bool:
        return bool(self.heard.all())

    def summon(self, federation: Federation) -> None:
        """In the round's cohort, put clients who are still missing in the place of those heard.

        Under masking, whole groups are swapped, and a group is heard whole or not at all.
        """
        drawn = federation._cohort
        if not self.heard[drawn].any():
            return
        members, groups = set(drawn), federation._sampler.groups
        places = sum(group[0] in members for group in groups)
        missing = [group for group in groups if not self.heard[group[0]]]
        missing.sort(key=lambda group: group[0] not in members)
        federation._ask_instead(client for group in missing[:places] for client in group)

    def note(self, federation: Federation) -> None:
        self.heard[federation._answered] = True
