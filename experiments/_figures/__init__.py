"""The six figures of the paper's section 6, behind `fedroot reproduce`."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.experiments._figures.catalogue import figure
    from fedroot.experiments._figures.plan import Curve
    from fedroot.experiments._figures.runner import reproduce

__getattr__ = front_door(__name__)
