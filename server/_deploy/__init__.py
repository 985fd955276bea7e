"""Runs across real machines: `hosting` keeps Flower's processes up, and the rest runs on them."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.server._deploy.hosting import (
        Address,
        Control,
        ServerFolder,
        SiteFolder,
        check_known,
        create,
        fingerprint,
        open_folder,
        parse_public_key,
        rehearsing,
        run_server,
        run_site,
        running,
        running_stock,
        site_files,
        stop_on_signal,
    )
    from fedroot.server._deploy.job import Order
    from fedroot.server._deploy.run_list import Entry
    from fedroot.server._deploy.spool import Spool
    from fedroot.server._deploy.submission import Submission

__getattr__ = front_door(__name__)
