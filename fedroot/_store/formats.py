"""What all stored files share: a format number, and for binary ones a checksum."""

import hashlib
import mmap
from functools import partial
from pathlib import Path
from typing import Any

from fedroot._errors import InputError
from fedroot._store.files import write_whole
from fedroot._store.packing import Deferred, buffers, pieces, unpack
from fedroot._types import Payload

_DIGEST_BYTES = hashlib.sha256().digest_size


def check_format(what: object, found: int, newest: int) -> None:
    """Refuse something that a later release stored. `what` names it in the message."""
    if found > newest:
        raise InputError(f"{what} has format {found}. Upgrade fedroot to read it.")


def write_checked(path: Path, content: Payload, magic: bytes = b"", private: bool = False) -> None:
    """Write `magic`, a SHA-256 sum and the packed content, all at once or not at all."""
    body, checksum = pieces(content), hashlib.sha256()
    for piece in buffers(body):
        checksum.update(piece)
    write_whole(path, buffers([magic, checksum.digest(), *body]), private)


def read_checked(path: Path, magic: bytes = b"") -> Any:
    """What `write_checked` wrote, or None if the file is damaged."""
    data, start = path.read_bytes(), len(magic) + _DIGEST_BYTES
    body = memoryview(data)[start:]
    if data[:start] != magic + hashlib.sha256(body).digest():
        return None
    return unpack(body, writable=True)


def read_large(path: Path, magic: bytes) -> Any:
    """As `read_checked`, for a file that may exceed the memory. Long bytes come as `Deferred`."""
    start = len(magic) + _DIGEST_BYTES

    def read(offset: int, size: int) -> bytes:
        with path.open("rb") as file:
            file.seek(start + offset)
            return file.read(size)

    with path.open("rb") as file:
        if file.read(start) != magic + hashlib.file_digest(file, "sha256").digest():
            return None
        # The mapping ends with the last view of it, and the arrays that are returned are copies.
        body = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))[start:]

    def get_bytes(offset: int, size: int) -> bytes | Deferred:
        if size > Deferred.WORTHWHILE:
            return Deferred(size, partial(read, offset, size))
        return bytes(body[offset : offset + size])

    return unpack(body, writable=True, get_bytes=get_bytes)
