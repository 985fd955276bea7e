"""Keeping things on disk: packing values as bytes, whole writes, checksums and format numbers."""

from fedroot._store.files import cannot_write, write_whole
from fedroot._store.formats import check_format, read_checked, read_large, write_checked
from fedroot._store.packing import Deferred, Frozen, pack, pieces, unpack
