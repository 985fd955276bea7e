"""The contract of a strategy and its client half."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from fedroot._store import pack, unpack
from fedroot._types import Array, Operator, Payload
from fedroot.clients import Ledger, MaskingResponder, SimulatedKeyring, responder
from fedroot.problems import LeastSquares, federate
from fedroot.strategies import (
    Answers,
    Call,
    Driver,
    Exchanges,
    MaskedTransport,
    Strategy,
    Transport,
)
from fedroot.testing._compare import require, require_close

_CLIENTS, _UNKNOWNS, _SHORT = 6, 3, 12
_DROPOUT = 0.2


def check_strategy(strategy: Strategy, *, exact: bool = True, rounds: int = 2000) -> None:
    """Check a strategy on a small least-squares problem with six clients that differ.

    It must give the same run twice, go on from a checkpoint as if nothing had happened, and work
    on masked sums. It must also come within 1e-6 of the root in so many `rounds`: with no faults,
    through lost replies, and after a client has lost its state. For a method that is not meant to
    reach the root, as FedAvg is not, pass `exact=False`; it must then only stay finite.

    >>> from fedroot.strategies import FedDR
    >>> check_strategy(FedDR())
    """
    random = np.random.default_rng(0)
    X = random.normal(size=(_CLIENTS, 20, _UNKNOWNS))
    shards = [(rows, rows @ random.normal(size=_UNKNOWNS)) for rows in X]
    operators = federate(LeastSquares, shards, bias=False)
    _check_repeats(strategy, operators)
    for trouble in ("no faults", "lost replies", "a lost state", "masking"):
        trial = _Trial(strategy, operators, masked=trouble == "masking").begin()
        trial.dropout = _DROPOUT * (trouble == "lost replies")
        trial.advance(_SHORT)
        if trouble == "a lost state":
            trial.ledgers[0] = Ledger()
        with _without_warnings_of_lost_state():
            trial.advance(_SHORT)  # A quick method must meet the trouble too.
            while exact and trial.residual() > 1e-6:
                require(
                    trial.round < rounds,
                    f"With {trouble}, the residual is still {trial.residual():.2g} after "
                    f"{trial.round} rounds. {_ADVICE[trouble]}",
                )
                trial.advance(1)


@contextmanager
def _without_warnings_of_lost_state() -> Iterator[None]:
    """The check causes that loss itself, so the warning would mislead."""

    def keep(record: logging.LogRecord) -> bool:
        return "lost its state" not in str(record.msg)

    logger = logging.getLogger("fedroot")
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)


_ADVICE = {
    "no faults": "If the method is not exact, pass exact=False. If it is slow, raise rounds.",
    "lost replies": "A mean over all clients must change by the total over n, whatever the count.",
    "a lost state": "Rule.setup and Rule.rebuild must sum the server's means afresh.",
    "masking": "Under masking a cohort is whole groups, so do not assume its size.",
}


def _check_repeats(strategy: Strategy, operators: Sequence[Operator]) -> None:
    first = _Trial(strategy, operators).begin().advance(_SHORT // 2)
    checkpoint, ledgers = pack(first.driver.snapshot()), list(first.ledgers)
    x = first.advance(_SHORT // 2).driver.x.copy()
    require_close(
        _Trial(strategy, operators).begin().advance(_SHORT).driver.x,
        x,
        0.0,
        "A second run differs from the first. Keep state in the rule and the client, and seed "
        "randomness from federation.seed and federation.round",
    )
    resumed = _Trial(strategy, operators)
    resumed.driver.restore(unpack(checkpoint, writable=True))
    resumed.ledgers, resumed.round = ledgers, _SHORT // 2
    try:
        resumed.advance(_SHORT // 2)
    except AttributeError as error:
        raise AssertionError(f"The rule keeps something outside its fields: {error}.") from error
    require_close(
        resumed.driver.x, x, 0.0, "A resumed run differs, so some state is not a field of the rule"
    )


class _Trial(Transport):
    """One run in this process. Every message is packed and unpacked, as if it had travelled."""

    def __init__(
        self, strategy: Strategy, operators: Sequence[Operator], masked: bool = False
    ) -> None:
        self.names, self.ledgers = range(_CLIENTS), [Ledger() for _ in operators]
        self.round, self.dropout = 0, 0.0
        self._operators, self._random = operators, np.random.default_rng(0)
        self._responder = responder([strategy.client] if strategy.client else [])
        if masked:
            self._responder = MaskingResponder(self._responder, SimulatedKeyring(_CLIENTS))
        self.driver = Driver(strategy, Exchanges(MaskedTransport(self) if masked else self))

    def begin(self) -> "_Trial":
        self.driver.start(np.zeros(_UNKNOWNS))
        return self

    def advance(self, rounds: int) -> "_Trial":
        for _ in range(rounds):
            self.round += 1
            self.driver.step(self.round)
        return self

    def residual(self) -> float:
        return self._distance(self.driver.x) / (self._distance(self.driver.x0) or 1.0)

    def exchange(self, call: Call) -> Answers:
        replies = {client: self._ask(client, call.shared | own) for client, own in call.own.items()}
        faults = {client: reply for client, reply in replies.items() if "fault" in reply}
        sound = {}
        for client, reply in replies.items():
            if client not in faults and self._random.random() >= self.dropout:
                flaw = call.form.flaw(reply)
                require(flaw is None, f"A client answered {call.shared['verb']}, but {flaw}.")
                sound[client] = reply
        return Answers(call.form.total(map(sound.get, call.own)), list(sound), faults)

    def _ask(self, client: int, request: Payload) -> Any:
        reply, self.ledgers[client] = self._responder.answer(
            unpack(pack(request)), self.ledgers[client], lambda: self._operators[client]
        )
        return unpack(pack(reply))

    def _distance(self, x: Array) -> float:
        value = sum(G(x) for G in self._operators) / _CLIENTS
        resolvent = self.driver.strategy.options["resolvent"]
        return float(np.linalg.norm(value if resolvent is None else x - resolvent(x - value, 1.0)))
