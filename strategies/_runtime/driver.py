"""One run of a strategy: its set-up, rounds, rebuilds and snapshots."""

import json
import logging
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from fedroot import _schema
from fedroot._errors import DivergedError, InputError
from fedroot._types import Array, Payload
from fedroot._wire import Describe, GatherBuffers, bin_of, read_total, upper_edge
from fedroot.strategies._runtime.certificate import Certified
from fedroot.strategies._runtime.exchanges import Exchanges
from fedroot.strategies._runtime.federation import Federation
from fedroot.strategies._runtime.rule import Rule
from fedroot.strategies._runtime.traits import Traits, traits_from
from fedroot.strategies._runtime.transport import Answers, Call

logger = logging.getLogger("fedroot")

# Iterates this many times larger than the start have blown up.
_BLOW_UP = 1e30
# An operator that returns NaN this far out is not to blame.
_FAR_OUT = 1e6
_NO_LOCAL_STEPS = (
    "{} takes no local steps, so it does not use the optimiser, its scheduler or the clipping. "
    "Only a weight decay that is a penalty on the loss still counts."
)


def starting_point(x0: Any) -> Array:
    """x0 as a float64 array, or an error that says what is wrong with it."""
    try:
        if np.iscomplexobj(x0):
            raise TypeError("it is complex")
        point = np.array(x0, dtype=np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        reason = str(error).rstrip(".")
        raise InputError(f"x0 must be an array of real numbers: {reason}.") from error
    if point.size == 0 or not np.isfinite(point).all():
        raise InputError("x0 must have at least one entry, and no NaN or infinity.")
    return point


class Driver:
    """Steps a strategy's rule. Both `solve` and Flower's `Strategy.start` go through it."""

    federation: Federation
    rule: Rule

    def __init__(self, strategy: Any, exchanges: Exchanges) -> None:
        self.strategy = strategy  # After `start`, the one that `Auto` chose.
        self.exchanges = exchanges
        self._reason = ""
        self._chosen: dict[str, list[int]] = {}  # By round, the cohorts that the rule changed.
        # A masked round can tell a largest value only to within its bin. So that plain rounds give
        # the same results, they round it alike, except in a run that format 1 began.
        self._rounds_largest = True

    @property
    def x(self) -> Array:
        return self.rule.solution().reshape(self.x0.shape)

    @property
    def cohort(self) -> list[int]:
        return self.exchanges.cohort

    @property
    def running(self) -> tuple[str, str]:
        """The name of the strategy now at work, and how it came to take over, if it did."""
        return self.rule._handover() or (self.strategy.name, "")

    @property
    def reason(self) -> str:
        """Why this strategy runs, if the user did not name it."""
        return f"{self._reason} {self.running[1]}".strip()

    @property
    def traits(self) -> Traits:
        return self.federation.traits

    @property
    def residual_kind(self) -> str:
        """A set-valued problem has no G x, so the certificate stands in for its residual."""
        return "certificate" if self.traits.set_valued else "residual"

    def start(self, x0: Any) -> None:
        """Learn what the operators offer, and run the set-up."""
        self.x0, given, exchanges = starting_point(x0), self.strategy, self.exchanges
        counts = read_total(Describe(), *exchanges.ask_all(Describe()))
        self._bind(given, traits_from(counts, exchanges.size))
        if counts.optimisers and not self.strategy._takes_local_steps:
            warnings.warn(_NO_LOCAL_STEPS.format(type(self.strategy).__name__), stacklevel=1)
        if (examined := given._examine(self.x0.flatten(), self.federation)) != self.traits:
            self._bind(given, examined)
        rule = given.begin(self.x0.flatten(), self.federation)
        if not isinstance(rule, Rule):
            name = type(self.strategy).__name__
            raise InputError(f"{name}.begin must return a Rule, not {type(rule).__name__}.")
        self.rule = Certified(rule=rule) if self.traits.set_valued else rule
        self.rebuild()

    def step(self, round_number: int) -> int:
        """Run one round. Returns how many replies were applied."""
        return self.aggregate(self.exchanges.transport.exchange(self.configure(round_number)))

    def configure(self, round_number: int) -> Call:
        exchanges = self.exchanges
        exchanges.round = round_number
        exchanges.check_attendance()
        self.rule._review(self.federation)
        if exchanges.needs_rebuild:
            self.rebuild()
        exchanges.cohort = drawn = self.sampler.cohort(round_number)
        self._request = self.rule.request(self.federation)
        if self.cohort != drawn:
            self._chosen[str(round_number)] = self.cohort
        self._call = exchanges.call(self._request, self.cohort, in_round=True)
        return self._call

    def aggregate(self, answers: Answers) -> int:
        call, total, count = self._call, answers.total, len(answers.answered)
        self.exchanges.receive(call, answers)
        if total is None or count < min(self.strategy.options["min_replies"], len(call.own)):
            logger.info("Round %d: too few replies; nothing changes.", call.round)
            return 0
        for key in call.form.largest if self._rounds_largest else ():
            total[key] = upper_edge(bin_of(total[key]))
        self.exchanges.acknowledge(call, answers.answered)
        self.federation._answered = answers.answered
        with np.errstate(over="ignore", invalid="ignore"):
            self.rule.update(read_total(self._request, call.form, total), count, self.federation)
        x, limit = self.rule.solution(), _BLOW_UP * self._scale
        if not (-limit < x.min() and x.max() < limit):
            raise DivergedError("x grew without bound")
        return count

    def cohort_of(self, round_number: int) -> list[int]:
        """Who was asked in a round that is over."""
        chosen = self._chosen.get(str(round_number))
        return self.sampler.cohort(round_number) if chosen is None else chosen

    def rebuild(self) -> None:
        """Sum the server's means afresh from the clients' states."""
        if (request := self.rule.setup(self.federation)) is not None:
            self.rule.rebuild(self.federation.total(request), self.federation)
        self.exchanges.needs_rebuild = False

    def certificate(self) -> float:
        """The root of the clients' latest summed gaps, relative to their first.

        Only set-valued problems have it. It is 1 until every client has reported.
        """
        assert isinstance(self.rule, Certified)
        return self.rule.value

    def buffers(self) -> dict[str, Array]:
        """The clients' mean statistics at the answer, such as BatchNorm's."""
        if not self.traits.buffers:
            return {}
        totals = self.federation.total(GatherBuffers(x=self.x.ravel())).buffer
        return {name: total[0] / self.federation.n for name, total in totals.items()}

    def change_of_strategy(self) -> str:
        """A warning if the answer comes from another strategy than the one that began."""
        name, note = self.running
        return note if name != self.strategy.name else ""

    def absence(self) -> str:
        """A warning about clients that did not answer their last request, if there are any."""
        if not (silent := sorted(self.exchanges.misses)):
            return ""
        return f"No answer to the last request from {self.exchanges.describe(silent)}."

    def snapshot(self) -> Payload:
        """All that `restore` needs, between two rounds."""
        return {
            "x0": self.x0,
            "traits": _schema.dump(self.traits),
            "strategy": self.strategy.name,
            "rule": _schema.dump(self.rule),
            "rounds_largest": self._rounds_largest,
            "cohorts": dict(self._chosen),
            "federation": self.exchanges.snapshot(),
        }

    def restore(self, snapshot: Payload) -> None:
        """Stand in for `start`. The snapshot's arrays must be writable."""
        self.x0, self._rounds_largest = snapshot["x0"], snapshot["rounds_largest"]
        self.exchanges.restore(snapshot["federation"])
        traits = _schema.load(snapshot["traits"], self._own_rule)
        self._bind(self.strategy._as_begun(snapshot["strategy"]), traits)
        if self.strategy.name != snapshot["strategy"]:
            raise InputError(f"The checkpoint is of {snapshot['strategy']}, not this strategy.")
        self.rule = _schema.load(snapshot["rule"], self._own_rule)
        self._chosen = snapshot.get("cohorts", {})
        self.strategy._resume(self.rule)

    def _own_rule(self, name: str) -> type:
        """A user's class of that name: beside their strategy, or else the last one defined."""
        beside = getattr(sys.modules.get(type(self.strategy).__module__), name, None)
        if isinstance(beside, type) and hasattr(beside, "__dataclass_fields__"):
            return beside
        if found := [kind for kind in _subclasses(Rule) if kind.__name__ == name]:
            return found[-1]
        raise InputError(f"The checkpoint holds a {name}, and no such class is defined.")

    def _bind(self, given: Any, traits: Traits) -> None:
        self.strategy, self._reason = given._select(traits, self.x0.size)
        self.strategy.check(traits, self.x0.size)
        exchanges = self.exchanges
        self.sampler = self.strategy._sampler(traits.clients, exchanges.transport.groups)
        resolvent = self.strategy.options["resolvent"]
        self.federation = Federation(exchanges, traits, self.sampler, self.x0.shape, resolvent)
        self._scale = 1 + float(np.abs(self.x0).max())
        exchanges.dimension, exchanges.dtype = self.x0.size, np.dtype(traits.dtype)
        exchanges.sane_size = _FAR_OUT * self._scale
        exchanges.batch = max(exchanges.batch, self.sampler.size)
        exchanges.probability = self.sampler.probability
        if self.x0.ndim != 1:
            exchanges.common["shape"] = json.dumps(self.x0.shape)


def _subclasses(kind: Any) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield child
        yield from _subclasses(child)
