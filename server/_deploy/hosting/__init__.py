"""The folders, keys and processes of a server and its sites. Nothing here knows of a run."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.server._deploy.hosting.address import Address
    from fedroot.server._deploy.hosting.bell import ring
    from fedroot.server._deploy.hosting.control import Control, ControlError
    from fedroot.server._deploy.hosting.folders import (
        ServerFolder,
        SiteFolder,
        check_known,
        create,
        open_folder,
    )
    from fedroot.server._deploy.hosting.keys import fingerprint, parse_public_key
    from fedroot.server._deploy.hosting.processes import stop_on_signal
    from fedroot.server._deploy.hosting.rehearsal import rehearsing, running, site_files
    from fedroot.server._deploy.hosting.stock import running_stock
    from fedroot.server._deploy.hosting.superlink import serve as run_server
    from fedroot.server._deploy.hosting.supernode import serve as run_site

__getattr__ = front_door(__name__)
