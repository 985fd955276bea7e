"""The readers of file formats and of named data sets."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.data._formats.detection import find_files, read_file
    from fedroot.data._formats.named import at_hand, default_test

__getattr__ = front_door(__name__)
