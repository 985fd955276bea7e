"""Runs across real machines: `hosting` keeps Flower's processes up, and the rest runs on them."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.server._deploy.hosting.rehearsal import running, site_files
    from fedroot.server._deploy.hosting.stock import running_stock
    from fedroot.server._deploy.job import Order
    from fedroot.server._deploy.submission import Submission

__getattr__ = front_door(__name__)
