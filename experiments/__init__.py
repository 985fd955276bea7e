"""Comparisons, tuning, reports, the paper's figures and benchmarks.

Its public names are offered by `fedroot` itself.
"""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.experiments._solve import solve

__getattr__ = front_door(__name__)
