"""What sites say of their rows, and the one preparation that is agreed from it."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.data._preparation.agreement import agree
    from fedroot.data._preparation.labels import MOST_INFERRED
    from fedroot.data._preparation.layouts import TableLayout
    from fedroot.data._preparation.preparation import Preparation
    from fedroot.data._preparation.summary import summarise

__getattr__ = front_door(__name__)
