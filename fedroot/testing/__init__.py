"""Checks that your own operator, resolvent, loss or strategy keeps its contract.

Each returns nothing if all is well, and otherwise raises an `AssertionError` that says what is off.
"""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.testing._loss import check_loss
    from fedroot.testing._operator import check_operator
    from fedroot.testing._resolvent import check_resolvent
    from fedroot.testing._strategy import check_strategy

__all__ = ["check_loss", "check_operator", "check_resolvent", "check_strategy"]
__getattr__ = front_door(__name__)
