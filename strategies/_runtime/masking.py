"""The server's half of masked sums. It relays keys and adds integers, and holds no secret."""

import json
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fedroot._errors import OperatorError
from fedroot._types import Payload
from fedroot._wire import (
    DIGITS,
    MASK,
    OFFER,
    PEERS,
    PREFIXES,
    Fault,
    Layout,
    MaskedForm,
    SumError,
    Terms,
    Total,
    group_of,
    mask_groups,
)
from fedroot.strategies._runtime.transport import Answers, Call, Transport

_DOUBLE_LIMBS, _SINGLE_LIMBS = 6, 4  # 192 and 128 bits.


@dataclass
class _Attendance:
    """Who held up a group in one exchange."""

    silent: set[int] = field(default_factory=set)
    faults: dict[int, Payload] = field(default_factory=dict)

    def is_whole(self, group: range) -> bool:
        return not any(client in self.silent or client in self.faults for client in group)


class MaskedTransport(Transport):
    """Masks the calls of another transport. A group counts whole, or not at all.

    run: names the run at the clients.
    roster: each real site's public key by name. Simulated clients have none.
    attempts: how often a silent member is asked before its group is dropped from an exchange.
    """

    def __init__(
        self,
        inner: Transport,
        *,
        run: str = "",
        roster: Mapping[str, str] | None = None,
        attempts: int = 1,
    ) -> None:
        self.inner, self.names, self._attempts = inner, inner.names, attempts
        self.groups: list[range] = mask_groups(len(self.names))
        self._roster = roster and {str(name): roster[str(name)] for name in self.names}
        # A resumed run is a new session, with new keys.
        self._session = f"{run} {secrets.token_hex(16)}"
        self._offers: dict[int, bytes] = {}

    @property
    def bytes_up(self) -> int:
        return self.inner.bytes_up

    @bytes_up.setter
    def bytes_up(self, count: int) -> None:
        self.inner.bytes_up = count

    @property
    def bytes_down(self) -> int:
        return self.inner.bytes_down

    @bytes_down.setter
    def bytes_down(self, count: int) -> None:
        self.inner.bytes_down = count

    def reconnect(self, call: Call) -> None:
        self.inner.reconnect(call)

    def batches(self, size: int) -> Iterator[Sequence[int]]:
        step = max(1, size // len(self.groups[0]))
        for first in range(0, len(self.groups), step):
            yield sorted(client for group in self.groups[first : first + step] for client in group)

    def exchange(self, call: Call) -> Answers:
        groups = list(dict.fromkeys(group_of(client, len(self.names)) for client in call.own))
        assert sum(map(len, groups)) == len(call.own), "only whole groups are asked"
        attendance = _Attendance()
        self._collect_offers(call, call.own, attendance)
        totals = {group: Total() for group in groups}
        prefixes: dict[range, list[int]] = {group: [] for group in groups}
        limbs = _SINGLE_LIMBS if call.single_precision else _DOUBLE_LIMBS
        digits = [None] if call.in_round else range(DIGITS if call.form.largest else 1)
        for digit in digits:
            layout = Layout(call.form, limbs, digit)
            for group, sums in self._sums(call, layout, prefixes, attendance):
                part, prefixes[group] = self._unmask(layout, group, sums, prefixes[group])
                kept = totals[group].keys() & part.keys() if digit else part.keys()
                totals[group].update({key: part[key] for key in kept})
        whole = [group for group in groups if attendance.is_whole(group)]
        answered = sorted(client for group in whole for client in group)
        spare = call.own.keys() - attendance.silent - attendance.faults.keys() - set(answered)
        total = call.form.total(totals[group] for group in whole)
        return Answers(total, answered, attendance.faults, sorted(spare))

    def _sums(
        self,
        call: Call,
        layout: Layout,
        prefixes: Mapping[range, list[int]],
        attendance: _Attendance,
    ) -> Iterator[tuple[range, Mapping[str, np.ndarray]]]:
        """The integers of each group that answers whole.

        A site forgets its key whenever it has been idle for a while, as when it waits for a slow
        member or for its turn. That must not cost the group its round, so it is asked once more.
        """
        groups = list(prefixes)
        for last in False, True:
            groups = list(filter(attendance.is_whole, groups))
            sums = self._ask(self._masked(call, layout, groups, prefixes), attendance)
            yield from ((g, sums.get(g[0], {})) for g in groups if attendance.is_whole(g))
            groups = [group for group in groups if not attendance.is_whole(group)]
            faults = {c: attendance.faults.get(c, {}).get("fault") for g in groups for c in g}
            keyless = [client for client, fault in faults.items() if fault == Fault.NEW_KEY]
            for client in keyless:
                del self._offers[client]
            if last or not keyless:
                return
            for client in keyless:
                del attendance.faults[client]
            self._collect_offers(call, keyless, attendance)

    def _collect_offers(self, call: Call, clients: Iterable[int], attendance: _Attendance) -> None:
        """Get the public keys that are still missing. That is part of the set-up, round 0."""
        own = {client: self._address(client) for client in clients if client not in self._offers}
        shared = {"verb": OFFER, "ticket": call.shared["ticket"], "session": self._session}
        if self._roster:
            shared["roster"] = json.dumps(self._roster)
        offers = self._ask(Call(0, "query", shared, own, MaskedForm({}), call.timeout), attendance)
        for client, named in offers.items():
            self._offers[client] = bytes(named[""].astype(np.uint8))
        attendance.silent |= own.keys() - self._offers.keys() - attendance.faults.keys()

    def _masked(
        self, call: Call, layout: Layout, groups: list[range], prefixes: Mapping[range, list[int]]
    ) -> Call:
        own: dict[int, Payload] = {}
        for group in groups:
            offers = [self._offers[client] for client in group]
            fields: Payload = {PEERS: b"".join(bytes([len(offer)]) + offer for offer in offers)}
            if layout.digit:
                fields[PREFIXES] = json.dumps(prefixes[group])
            own |= {client: call.own[client] | self._address(client) | fields for client in group}
        terms = Terms(self._session, tuple(call.shared), layout)
        shared, form = call.shared | {MASK: terms.to_text()}, MaskedForm({}, layout=layout)
        return replace(call, shared=shared, own=dict(sorted(own.items())), form=form)

    def _address(self, client: int) -> Payload:
        """A real site finds its place in the roster. A simulated client is told."""
        return {} if self._roster else {"mask.client": client}

    def _ask(self, call: Call, attendance: _Attendance) -> dict[int, dict[str, np.ndarray]]:
        """The sums of the replies, by the number and then the entries in their name.

        A member that is asked again under the same ticket sends the same bytes, or nothing.
        """
        waiting, totals = call.own, []
        for _ in range(self._attempts):
            if not waiting:
                break
            answers = self.inner.exchange(replace(call, own=waiting))
            totals.append(answers.total)
            attendance.faults |= answers.faults
            heard = {*answers.answered, *answers.faults}
            waiting = {client: own for client, own in waiting.items() if client not in heard}
        attendance.silent |= waiting.keys()
        sums: dict[int, dict[str, np.ndarray]] = {}
        for name, words in (call.form.total(totals) or {}).items():
            number, _, entries = name.split(" ", 2)
            sums.setdefault(int(number), {})[entries] = words
        return sums

    def _unmask(
        self,
        layout: Layout,
        group: range,
        named: Mapping[str, np.ndarray],
        prefixes: list[int],
    ) -> tuple[Total, list[int]]:
        try:
            if len(named) != 1:
                raise SumError("the dicts in their replies differ in keys or shapes")
            return layout.read(*next(iter(named.items())), prefixes)
        except SumError as error:
            members = ", ".join(map(self.label, group))
            raise OperatorError(f"The replies of {members} have no masked sum: {error}.") from None
