"""The seam between the runtime and whatever carries its requests and adds up the replies."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from fedroot._types import Payload
from fedroot._wire import Form, Total


@dataclass(frozen=True)
class Call:
    """One request to some clients."""

    round: int
    message_type: str  # Flower's: "train", "query" or "evaluate".
    shared: Payload  # The same for all. It has the `verb` and this exchange's `ticket`.
    own: dict[int, Payload]  # For each client that is asked, in order, its own few numbers.
    form: Form
    timeout: float | None
    in_round: bool = False  # Whether it goes to a cohort, and not to everyone in turn.
    single_precision: bool = False  # Whether its arrays, and those of the replies, are float32.


@dataclass(frozen=True)
class Answers:
    """What came back. A client that was asked and is in no collection gave no reply."""

    total: Total | None  # `call.form.total` over all who were asked, in order.
    answered: list[int]  # Those whose replies are in the total, in order.
    faults: dict[int, Payload]  # Each has a `fault`, and perhaps a `detail`.
    spare: Sequence[int] = ()  # Those who were not at fault, but whose group was dropped.


class Transport(ABC):
    """Carries calls to clients, which it knows by index. It counts bytes as Flower does."""

    names: Sequence[int | str]  # Of the clients, in order.
    groups: Sequence[Sequence[int]] = ()  # Under masking, those who can only be asked together.
    bytes_up = bytes_down = 0

    @abstractmethod
    def exchange(self, call: Call) -> Answers:
        """Deliver a call, and add up the sound replies that come in time."""

    def reconnect(self, call: Call) -> None:  # noqa: B027
        """Look for clients that came back at another address, as some of these may have."""

    def batches(self, size: int) -> Iterator[Sequence[int]]:
        """All clients, in parts of about this size that can be asked at once."""
        size = 1 << (size - 1).bit_length()  # Blocks of 2^k give the same sum as all at once.
        everyone = range(len(self.names))
        return (everyone[first : first + size] for first in everyone[::size])

    def label(self, client: int) -> str:
        """The client as messages name it."""
        name = self.names[client]
        return f"site {name!r}" if isinstance(name, str) else f"client {name}"
