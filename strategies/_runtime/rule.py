"""The base of an algorithm's update rule, and of the wrappers that adapt one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, dataclass_transform

from fedroot._errors import InputError
from fedroot._types import Array
from fedroot.messages import Request
from fedroot.strategies._runtime.federation import Federation


@dataclass_transform(kw_only_default=True)
class Rule(ABC):
    """The server's half of an algorithm. It is a dataclass, and checkpoints store its fields.

    A rule sees sums. It names a request, and gets one reply back whose fields are the totals over
    the clients that answered. Exactly those clients keep the state that they reached.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclass(kw_only=True, eq=False)(cls)

    def setup(self, federation: Federation) -> Request[Any] | None:
        """The request for each client's share of the server's means, if it holds any.

        All clients get it at the start, and again whenever one has lost its state. A client
        without state creates one from it, and the others report what they have.
        """
        return None

    def rebuild(self, total: Any, federation: Federation) -> None:
        """Set the server's means from the total of all replies to the set-up request."""
        raise InputError(f"{type(self).__name__} has a setup, so it needs a rebuild method too.")

    @abstractmethod
    def request(self, federation: Federation) -> Request[Any]:
        """What this round's cohort is asked. It is called again if too few answer."""

    @abstractmethod
    def update(self, total: Any, count: int, federation: Federation) -> None:
        """Take one step, from the total of `count` replies. There is at least one."""

    def solution(self) -> Array:
        """The current answer, as a flat vector. By default it is the field `x`."""
        if "x" not in vars(self):
            raise InputError(f"{type(self).__name__} needs a field x, or a solution method.")
        return vars(self)["x"]

    def parameters(self) -> dict[str, Any]:
        """The parameters now in use, for the result and the report."""
        return {}

    def _columns(self) -> dict[str, float]:
        """What the history is to show of the rule after this round."""
        return {}

    def _review(self, federation: Federation) -> None:  # noqa: B027
        """Called before each round. A rule that resets the clients here gets its set-up at once."""

    def _handover(self) -> tuple[str, str] | None:
        """If another method has taken over: its strategy's name, and what to tell the user."""
        return None


class Wrapper(Rule):
    """A rule around another. Whatever it does not override is left to that one."""

    rule: Any

    def setup(self, federation: Federation) -> Request[Any] | None:
        return self.rule.setup(federation)

    def rebuild(self, total: Any, federation: Federation) -> None:
        self.rule.rebuild(total, federation)

    def request(self, federation: Federation) -> Request[Any]:
        return self.rule.request(federation)

    def update(self, total: Any, count: int, federation: Federation) -> None:
        self.rule.update(total, count, federation)

    def solution(self) -> Array:
        return self.rule.solution()

    def parameters(self) -> dict[str, Any]:
        return self.rule.parameters()

    def _columns(self) -> dict[str, float]:
        return self.rule._columns()

    def _review(self, federation: Federation) -> None:
        self.rule._review(federation)

    def _handover(self) -> tuple[str, str] | None:
        return self.rule._handover()


def innermost(rule: Rule) -> Any:
    """The plain rule inside all wrappers."""
    return innermost(rule.rule) if isinstance(rule, Wrapper) else rule
