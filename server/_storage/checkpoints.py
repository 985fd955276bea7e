"""Checkpoints: whole files with a checksum. The newest two are kept."""

import hashlib
from pathlib import Path

from fedroot._errors import InputError
from fedroot._files import cannot_write, write_whole
from fedroot._packing import pieces, unpack
from fedroot._types import Payload

FORMAT = 1
_MAGIC = b"fedroot\n"
_HEADER = len(_MAGIC) + hashlib.sha256().digest_size


def saved(folder: Path) -> list[Path]:
    """The checkpoints of a run folder, oldest first."""
    return sorted((folder / "checkpoints").glob("round-*.ckpt"))


def save(folder: Path, round_number: int, snapshot: Payload) -> None:
    path = folder / "checkpoints" / f"round-{round_number:010d}.ckpt"
    try:
        path.parent.mkdir(exist_ok=True)
    except OSError as error:
        raise cannot_write(path.parent, error) from error
    body, checksum = pieces({"format": FORMAT, **snapshot}), hashlib.sha256()
    for piece in body:
        checksum.update(piece)
    write_whole(path, [_MAGIC, checksum.digest(), *body])
    for old in [*saved(folder)[:-2], *path.parent.glob(".*.partial")]:
        old.unlink()


def load(folder: Path) -> Payload | None:
    """The newest checkpoint, or None if the run died before its first."""
    if not (paths := saved(folder)):
        return None
    try:
        data = paths[-1].read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {paths[-1]}: {error.strerror}.") from error
    body = memoryview(data)[_HEADER:]
    if data[:_HEADER] != _MAGIC + hashlib.sha256(body).digest():
        earlier = f"go on from {paths[-2].name}" if len(paths) > 1 else "start again at round 0"
        raise InputError(
            f"The checkpoint {paths[-1]} is damaged. Delete it, and resume will {earlier}."
        )
    snapshot = unpack(body, writable=True)
    if snapshot["format"] > FORMAT:
        raise InputError(
            f"{paths[-1]} has format {snapshot['format']}. Upgrade fedroot to read it."
        )
    return snapshot


def last_round(checkpoint: Payload) -> int:
    return len(checkpoint["run"]["history"]["round"]) - 1


def already_at(round_number: int) -> InputError:
    """The error for a resume that asks for fewer rounds than the run needs."""
    return InputError(f"The run is already at round {round_number}. Give --rounds above that.")
