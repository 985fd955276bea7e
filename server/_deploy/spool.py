"""How a submitting command and its ServerApp talk: through a folder on the server's machine.

The command writes the order and reads the events. The ServerApp holds the folder while it lives,
and goes on if the command does not.
"""

import contextlib
import json
import shutil
import uuid
from pathlib import Path
from typing import Any, Self

from fedroot._errors import InputError
from fedroot._store import cannot_write, write_whole
from fedroot.server._deploy.holding import held, is_held

FORMAT = 2
Event = dict[str, Any]


class Spool:
    """One submission, in `home`/orders/`name`."""

    def __init__(self, home: Path, name: str) -> None:
        self.home, self.name, self.path = home, name, home / "orders" / name
        self._read_to = 0

    @classmethod
    def create(cls, home: Path, order: dict[str, Any]) -> Self:
        """A new spool that holds an order."""
        spool = cls(home, uuid.uuid4().hex)
        try:
            spool.path.mkdir(parents=True)
        except OSError as error:
            raise cannot_write(spool.path, error) from error
        write_whole(spool.path / "order.json", json.dumps({"format": FORMAT, **order}).encode())
        return spool

    def order(self) -> dict[str, Any]:
        """What the ServerApp is to do."""
        order = json.loads((self.path / "order.json").read_bytes())
        if order.pop("format") > FORMAT:
            raise InputError("The server runs an older fedroot. Restart it with this one.")
        return order

    def send(self, **event: Any) -> None:
        """Add an event. A run goes on if nobody can be told."""
        with contextlib.suppress(OSError), open(self.path / "events.jsonl", "a") as file:
            file.write(json.dumps(event) + "\n")

    def receive(self) -> list[Event]:
        """The events since the last call."""
        try:
            with open(self.path / "events.jsonl", "rb") as file:
                file.seek(self._read_to)
                lines = file.read().split(b"\n")[:-1]
        except FileNotFoundError:
            return []
        self._read_to += sum(len(line) + 1 for line in lines)
        events = []
        for line in lines:
            with contextlib.suppress(ValueError):  # A full disk cut the line short.
                events.append(json.loads(line))
        return events

    def held(self) -> contextlib.AbstractContextManager[None]:
        """Mark the order as being worked on."""
        return held(self.path)

    def is_held(self) -> bool:
        """Whether a ServerApp is at work on the order just now."""
        return is_held(self.path)

    def ask_to_stop(self) -> None:
        """Have the run end as interrupted."""
        with contextlib.suppress(OSError):
            (self.path / "order.json").unlink()

    def stop_asked(self) -> bool:
        """Whether the order was taken back."""
        return not (self.path / "order.json").exists()

    def remove(self) -> None:
        """Delete the spool, which also stops a run that is still at work on it."""
        shutil.rmtree(self.path, ignore_errors=True)
