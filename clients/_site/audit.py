"""The site's log of every request and of what left in reply: one JSON object a line."""

import hashlib
import json
import os
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot._store import cannot_write, check_format, pack
from fedroot._types import Payload
from fedroot._wire import count_bytes
from fedroot.clients._site.store import make_folder

FILE = "audit.jsonl"
FORMAT = 1


def record(
    site: Path, run: str, round_name: str, request: Payload, reply: Payload, masked: bool
) -> None:
    """Add a line before the reply leaves, with its text, single numbers and arrays' shapes."""
    entry = {
        "format": FORMAT,
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "run": run,
        "round": round_name,
        "request": request["verb"],
        **({"plan": request["plan"]} if "plan" in request else {}),
        "masked": masked,
        "bytes": count_bytes(reply),
        "sha256": hashlib.sha256(pack(reply)).hexdigest(),
        "sent": {key: _outline(value) for key, value in reply.items()},
    }
    line = json.dumps(entry, default=repr).encode() + b"\n"
    make_folder(site)
    try:
        with open(
            site / FILE, "a+b", opener=lambda name, flags: os.open(name, flags, 0o600)
        ) as log:
            if log.tell() and os.pread(log.fileno(), 1, log.tell() - 1) != b"\n":
                line = b"\n" + line  # A crash cut the last line short.
            log.write(line)
    except OSError as error:
        raise cannot_write(site / FILE, error) from error


def _outline(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"shape": value.shape}
    return value.item() if isinstance(value, np.generic) else value


def audit_entries(site: Path) -> Iterator[dict[str, Any] | None]:
    """The log's lines in order, with None for one that is damaged."""
    path = site / FILE
    try:
        with open(path, "rb") as log:
            for line in log:
                yield _parse(path, line)
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def _parse(path: Path, line: bytes) -> dict[str, Any] | None:
    try:
        entry = json.loads(line)
        number = int(entry["format"])
    except (ValueError, KeyError, TypeError):
        return None
    check_format(path, number, FORMAT)
    whole = entry.keys() >= {"time", "run", "round", "request", "masked", "bytes", "sent"}
    return entry if whole else None
