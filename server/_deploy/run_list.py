"""The runs that were submitted to a server: which there are, which are live, and cancelling one."""

import contextlib
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from fedroot._errors import InputError
from fedroot._store import cannot_write, write_whole
from fedroot.server._deploy.holding import held, is_held
from fedroot.server._storage import RunFolder

FORMAT = 1


class Entry:
    """One run, in SERVER/submitted/ID. It is live while a command or a ServerApp holds it."""

    def __init__(self, server: Path, run: str) -> None:
        self.id, self.path = run, server / "submitted" / run
        self.name = run[:8]  # As much of the id as is shown.
        self._file, self._cancelled = self.path / "entry.json", self.path / "cancelled"

    @classmethod
    def all(cls, server: Path) -> list[Self]:
        """The server's runs, oldest first."""
        entries = [cls(server, file.parent.name) for file in server.glob("submitted/*/*.json")]
        return sorted(entries, key=lambda entry: entry.read()["submitted"])

    @classmethod
    def find(cls, server: Path, name: str) -> Self:
        """The run whose id begins with `name`, or the latest one in the folder `name`."""
        entries = cls.all(server)
        if by_folder := [entry for entry in entries if entry.is_in(Path(name))]:
            return by_folder[-1]
        found = [entry for entry in entries if name and entry.id.startswith(name)]
        if len(found) != 1:
            problem = f"{len(found)} runs have" if found else "No run has the folder or"
            raise InputError(f"{problem} an id that begins {name!r}. See `fedroot deploy runs`.")
        return found[0]

    def read(self) -> dict[str, Any]:
        """When it was `submitted`, its `out` folder, `strategy`, last `round` and `status`."""
        unknown = {"submitted": 0.0, "out": "", "strategy": "", "round": None, "status": "unknown"}
        try:
            return unknown | json.loads(self._file.read_bytes())
        except (OSError, ValueError, TypeError):  # The run's own folder has all that matters.
            return unknown

    def update(self, **changes: Any) -> None:
        """Change some fields. A run goes on if that fails."""
        with contextlib.suppress(InputError):
            write_whole(self._file, json.dumps(self.read() | changes | {"format": FORMAT}).encode())

    def is_in(self, out: Path) -> bool:
        """Whether that is the run's folder."""
        return self.read()["out"] == str(out.resolve())

    @property
    def status(self) -> str:
        """That of the run's folder, or "waiting", "cancelled" or "failed"."""
        status = self.read()["status"]
        if self.is_live():
            return status
        if status in ("waiting", "running", "interrupted"):
            return "cancelled" if self.is_cancelled() else "interrupted"
        return status

    @contextlib.contextmanager
    def claimed(self, out: Path, strategy: str) -> Iterator[None]:
        """List the run as live in the folder `out`, unless another one is live there."""
        with contextlib.ExitStack() as stack:
            with claim_folder(out):
                for other in self.all(self.path.parent.parent):
                    if other.is_in(out) and other.is_live():
                        raise InputError(
                            f"The run {other.name} is live in {out}. Choose another "
                            "--out, or stop that run with `fedroot deploy cancel`."
                        )
                stack.enter_context(self.held())
                self._cancelled.unlink(missing_ok=True)
                fields = {"out": str(out.resolve()), "strategy": strategy, "status": "waiting"}
                self.update(submitted=time.time(), **fields)
            yield

    def held(self) -> contextlib.AbstractContextManager[None]:
        """Keep the run listed as live."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise cannot_write(self.path, error) from error
        return held(self.path)

    def is_live(self) -> bool:
        """Whether a command follows the run, or a ServerApp works on it."""
        return is_held(self.path)

    def cancel(self) -> None:
        """Ask the run to stop after its round. It can be resumed later."""
        write_whole(self._cancelled, b"")

    def is_cancelled(self) -> bool:
        """Whether it was cancelled since it was last submitted."""
        return self._cancelled.exists()


@contextlib.contextmanager
def claim_folder(out: Path) -> Iterator[None]:
    """Keep every other run out of a folder. If it had to be made and stays empty, it goes again."""
    made = [path for path in (out, *out.parents) if not path.exists()]
    try:
        with RunFolder(out).locked():
            yield
    finally:
        with contextlib.suppress(OSError):
            for path in made:
                path.rmdir()
