"""Finished pieces of a figure on disk, so that a long run resumes where it stopped."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fedroot import __version__
from fedroot._errors import InputError
from fedroot._store import write_whole

FORMAT = 1


class Parts:
    """One small JSON file for each result, named after everything that the result depends on."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot create {folder}: {error.strerror}. Choose another --out."
            ) from error

    def get(self, key: dict[str, Any], compute: Callable[[], Any]) -> Any:
        """The stored result for this key. It is computed and stored if it is missing or damaged."""
        key = {**key, "version": __version__}
        name = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:16]
        path = self._folder / f"{name}.json"
        try:
            part = json.loads(path.read_text("utf-8"))
            newer, value = part["format"] > FORMAT, part.get("value")
        except (OSError, ValueError, KeyError, TypeError):
            newer, value = False, None
        if newer:
            raise InputError(f"{path} is from a newer fedroot. Upgrade, or choose another --out.")
        if value is None:
            value = compute()
            write_whole(path, json.dumps({"format": FORMAT, "key": key, "value": value}).encode())
        return value
