"""What all stored files share: a format number, and for binary ones a checksum."""

import hashlib
from pathlib import Path
from typing import Any

from fedroot._errors import InputError
from fedroot._files import write_whole
from fedroot._packing import pieces, unpack
from fedroot._types import Payload

_DIGEST_BYTES = hashlib.sha256().digest_size


def check_format(what: object, found: int, newest: int) -> None:
    """Refuse something that a later release stored. `what` names it in the message."""
    if found > newest:
        raise InputError(f"{what} has format {found}. Upgrade fedroot to read it.")


def write_checked(path: Path, content: Payload, magic: bytes = b"", private: bool = False) -> None:
    """Write `magic`, a SHA-256 sum and the packed content, all at once or not at all."""
    body, checksum = pieces(content), hashlib.sha256()
    for piece in body:
        checksum.update(piece)
    write_whole(path, [magic, checksum.digest(), *body], private)


def read_checked(path: Path, magic: bytes = b"") -> Any:
    """What `write_checked` wrote, or None if the file is damaged."""
    data, start = path.read_bytes(), len(magic) + _DIGEST_BYTES
    body = memoryview(data)[start:]
    if data[:start] != magic + hashlib.sha256(body).digest():
        return None
    return unpack(body, writable=True)
