"""What a run leaves in its folder, and how it is read back."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.server._storage.checkpoints import already_at, last_round, load_checkpoint
    from fedroot.server._storage.folder import (
        REPORT_FILES,
        RunFolder,
        json_text,
        versions,
        write_json,
    )
    from fedroot.server._storage.recorder import Recorder

__getattr__ = front_door(__name__)
