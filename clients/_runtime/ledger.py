"""A client's state in `Context.state`: what the server has applied, and what it may yet apply."""

from dataclasses import dataclass

from flwr.app import ConfigRecord, Context

from fedroot._store import Frozen, check_format

_RECORD = "fedroot"
_FORMAT = 1


@dataclass
class Ledger:
    """The states and the reply are packed payloads, empty where there is none.

    A ticket numbers an exchange; later exchanges have larger ones, and 0 stands for none.
    """

    committed_ticket: int = 0
    committed: bytes | Frozen = b""
    pending_ticket: int = 0
    pending: bytes | Frozen = b""
    reply: bytes | Frozen = b""

    @classmethod
    def read(cls, context: Context) -> "Ledger":
        if _RECORD not in context.state:
            return cls()
        fields: dict = dict(context.state[_RECORD].items())
        check_format("A client's state", fields["format"], _FORMAT)
        (committed_ticket, pending_ticket), blobs = fields["tickets"], fields["blobs"]
        return cls(committed_ticket, blobs[0], pending_ticket, blobs[1], blobs[2])

    def write(self, context: Context) -> None:
        record = ConfigRecord()
        record["format"] = _FORMAT
        record["tickets"] = [self.committed_ticket, self.pending_ticket]
        record["blobs"] = [bytes(blob) for blob in (self.committed, self.pending, self.reply)]
        context.state[_RECORD] = record

    def acknowledged(self, ack: int) -> bytes | Frozen | None:
        """The state that exchange `ack` left, or None if this client does not have it."""
        if ack == 0:
            return b""
        if ack == self.pending_ticket:
            return self.pending
        return self.committed if ack == self.committed_ticket else None

    def settled(self, ack: int) -> "Ledger":
        """Only the state that exchange `ack` left. Enough where no request is ever repeated."""
        state = self.acknowledged(ack)
        return Ledger() if state is None else Ledger(ack, state)
