"""Who masks with whom. It follows from the roster alone, so the server has no say in it.

The groups never change within a run, because two sums over overlapping sets of sites would give
single sites away by subtraction.
"""

import hashlib
import json
from collections.abc import Mapping

from fedroot._errors import InputError

SMALLEST_GROUP = 3


def mask_groups(clients: int) -> list[range]:
    """Groups of three to five clients. Without one whole group, the others stay as they are.

    A group takes every k-th client, because neighbours in a split often hold similar rows.
    """
    return [group_of(first, clients) for first in range(_count(clients))]


def group_of(client: int, clients: int) -> range:
    groups = _count(clients)
    return range(client % groups, clients, groups)


def roster_fingerprint(keys: Mapping[str, str]) -> str:
    """A digest of every site's name and public key, for the sites to compare among themselves."""
    digest = hashlib.sha256(json.dumps(sorted(keys.items())).encode()).hexdigest()
    return " ".join(digest[start : start + 4] for start in range(0, 32, 4))


def _count(clients: int) -> int:
    if clients < SMALLEST_GROUP:
        raise InputError(
            f"Masking needs at least {SMALLEST_GROUP} sites, and there "
            f"{'is 1' if clients == 1 else f'are {clients}'}. A sum of fewer hides too little: "
            "each of two sites could subtract its own share and read the other's."
        )
    return clients // SMALLEST_GROUP
