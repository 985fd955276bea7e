"""Hand an order to a server and follow it to its end, also across a restart of the server."""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from fedroot import __version__
from fedroot.server._deploy.hosting import Control, ControlError
from fedroot.server._deploy.job import Order
from fedroot.server._deploy.run_list import Entry
from fedroot.server._deploy.spool import Event, Spool
from fedroot.server._run import Row

ATTEMPTS = 3  # in a row that end without a new round
_POLL_SECONDS = 0.2
_ASK_SECONDS = 15.0  # between questions to Flower about a run that has yet to start


@dataclass
class Submission:
    """`began` turns true once the run has a folder from which it can be resumed."""

    control: Control
    order: Order
    tell: Callable[[str], None]
    show: Callable[[Row], None]
    interrupted: Callable[[], bool]
    began: bool = False
    _round: int = -1

    def follow(self, under_way: Spool | None = None) -> tuple[str, str]:
        """Submit the order, unless it is `under_way`, and return its `status` and `message`."""
        order, entry = self.order, Entry(self.control.folder.path, self.order.id)
        self.control.require_ready()
        self._cancelled = entry.is_cancelled
        with entry.held() if under_way else entry.claimed(Path(order.out), order.options.strategy):
            status, message = self._see_through(under_way)
            entry.update(status=status)
        return status, message

    def _stop_asked(self) -> bool:
        return self.interrupted() or self._cancelled()

    def _see_through(self, under_way: Spool | None) -> tuple[str, str]:
        self.began, attempts = self.order.resume, 0
        while True:
            reached = self._round
            end = self._watch(under_way, None) if under_way else self._submit()
            if end:
                return end["status"], end["message"]
            under_way, attempts = None, 1 if self._round > reached else attempts + 1
            if self._stop_asked():
                return "interrupted", ""
            if attempts >= ATTEMPTS:
                log = self.control.folder.path / "superlink.log"
                return "incomplete", f"The run keeps dying on the server. See {log}."
            self.tell(f"The server stopped. Waiting up to {self.order.patience:g} s for it.")
            if not self._server_returns():
                status = "interrupted" if self._stop_asked() else "incomplete"
                return status, "The server is down. Start it with `fedroot deploy start`."
            self.tell("The server is back. Going on from the last checkpoint.")

    def _submit(self) -> Event | None:
        keys = self.control.folder.sites()
        roster = {name: keys.get(name) or "" for name in self.order.sites}
        order = replace(self.order, resume=self.began, roster=roster)
        spool = Spool.create(self.control.folder.home, asdict(order))
        try:
            run = self.control.submit({"order": spool.name, "id": order.id, "version": __version__})
        except BaseException as error:
            spool.remove()
            if isinstance(error, ControlError) and not self.control.ready():
                return None
            raise
        return self._watch(spool, run)

    def _watch(self, spool: Spool, starting: int | None) -> Event | None:
        """The last event, or None if the ServerApp died. `starting` is Flower's id of a new run."""
        ask_at = time.monotonic() + _ASK_SECONDS
        while True:
            over = not starting and not spool.is_held()
            if starting and time.monotonic() > ask_at:
                over, ask_at = self._ended(starting), time.monotonic() + _ASK_SECONDS
            for event in spool.receive():
                starting = None
                self._pass_on(event)
                if "status" in event:
                    spool.remove()
                    return event
            if over:
                spool.remove()
                return None
            if self._stop_asked():
                spool.ask_to_stop()
            time.sleep(_POLL_SECONDS)

    def _pass_on(self, event: Event) -> None:
        self.began |= "began" in event
        if "remark" in event:
            self.tell(event["remark"])
        if "row" in event:
            self._round = max(self._round, event["row"]["round"])
            self.show(event["row"])

    def _ended(self, run: int) -> bool:
        try:
            return self.control.has_ended(run)
        except ControlError:  # The SuperLink is down, or is a new one.
            return True

    def _server_returns(self) -> bool:
        deadline = time.monotonic() + self.order.patience
        while time.monotonic() < deadline and not self._stop_asked():
            time.sleep(1)
            if self.control.ready():
                return True
        return False
