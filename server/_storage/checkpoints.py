"""Checkpoints: whole files with a checksum. The newest two are kept."""

from pathlib import Path

from fedroot._errors import InputError
from fedroot._store import cannot_write, check_format, pack, read_large, unpack, write_checked
from fedroot._types import Payload
from fedroot.server._storage import format1
from fedroot.server._storage.folder import RunFolder

FORMAT = 2
_MAGIC = b"fedroot\n"


def saved(folder: Path) -> list[Path]:
    """The checkpoints of a run folder, oldest first."""
    return sorted((folder / "checkpoints").glob("round-*.ckpt"))


def save(folder: Path, round_number: int, snapshot: Payload) -> None:
    path = folder / "checkpoints" / f"round-{round_number:010d}.ckpt"
    try:
        path.parent.mkdir(exist_ok=True)
    except OSError as error:
        raise cannot_write(path.parent, error) from error
    write_checked(path, {**snapshot, "format": FORMAT}, _MAGIC)
    for old in [*saved(folder)[:-2], *path.parent.glob(".*.partial")]:
        old.unlink()


def load_checkpoint(folder: Path) -> Payload | None:
    """The newest checkpoint, or None if the run died before its first."""
    if not (paths := saved(folder)):
        return None
    try:
        snapshot = read_large(paths[-1], _MAGIC)
    except OSError as error:
        raise InputError(f"Cannot read {paths[-1]}: {error.strerror}.") from error
    if snapshot is None:
        earlier = f"go on from {paths[-2].name}" if len(paths) > 1 else "start again at round 0"
        raise InputError(
            f"The checkpoint {paths[-1]} is damaged. Delete it, and resume will {earlier}."
        )
    check_format(paths[-1], snapshot["format"], FORMAT)
    # Only the clients' states stay in the file, until the engine takes them one by one.
    rest = {key: value for key, value in snapshot.items() if key != "clients"}
    snapshot |= unpack(pack(rest), writable=True)
    if snapshot["format"] == 1:
        return format1.upgrade(snapshot, RunFolder(folder).read_record()["options"]["parameters"])
    return snapshot


def last_round(checkpoint: Payload) -> int:
    return len(checkpoint["run"]["history"]["round"]) - 1


def already_at(round_number: int) -> InputError:
    """The error for a resume that asks for fewer rounds than the run needs."""
    return InputError(f"The run is already at round {round_number}. Ask for more rounds.")
