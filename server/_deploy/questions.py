"""What a deployed run asks its sites outside the rounds: their words, and sums of their numbers."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from fedroot._errors import InputError
from fedroot._store import pack
from fedroot._types import Payload
from fedroot._wire import Fault, Form, flatten, read_total, unflatten
from fedroot.data import Words
from fedroot.messages import Query, Reply
from fedroot.server._deploy.sites import Sites
from fedroot.strategies import Answers, Call

_Reply = TypeVar("_Reply", bound=Reply)


class SitePanel:
    """Asks until every site has answered. A refusal stops the run, and names all who refused."""

    def __init__(self, sites: Sites) -> None:
        self._sites = sites
        self.names = [str(name) for name in sites.link.names]
        self.masked = bool(sites.transport.groups)
        self._told: dict[str, list[Payload]] = {name: [] for name in self.names}

    def each(self, question: Query[Words]) -> dict[str, Any]:
        """What each site says, by its name."""
        return {name: json.loads(reply.words) for name, reply in self.singly(question).items()}

    def total(self, question: Query[_Reply], own: Mapping[str, Payload] = {}) -> _Reply:
        """The sum of all sites' replies. `own` has fields that differ by site, or by group."""
        form, totals = self._totals(question, [range(len(self.names))], own)
        return read_total(question, form, totals[0])

    def parts(self, question: Query[_Reply]) -> list[tuple[list[str], _Reply]]:
        """The finest sums that the server may see, with the sites in each: a group, or one site."""
        if not self.masked:
            return [([name], reply) for name, reply in self.singly(question, words=False).items()]
        groups = self._sites.transport.groups
        form, totals = self._totals(question, groups, {})
        return [
            ([self.names[client] for client in group], read_total(question, form, total))
            for group, total in zip(groups, totals, strict=True)
        ]

    def singly(
        self, question: Query[_Reply], own: Mapping[str, Payload] = {}, words: bool = True
    ) -> dict[str, _Reply]:
        """Each site's own reply, which is not masked. `own` has fields that differ by site."""
        sound: dict[int, Payload] = {}
        while waiting := [client for client in range(len(self.names)) if client not in sound]:
            call = self._call(question, waiting, own)
            replies, answers = self._ask(call, words)
            self._receive(call, answers)
            sound |= replies
        return {self.names[c]: unflatten([question._reply], sound[c]) for c in sorted(sound)}

    def offer(self, question: Query[Any]) -> list[str]:
        """Send something once, and return the sites that did not take it."""
        call = self._call(question, range(len(self.names)), {})
        taken, _ = self._ask(call, words=True)
        return [name for client, name in enumerate(self.names) if client not in taken]

    def remember(self, question: Query[Any], own: Mapping[str, Payload] = {}) -> None:
        """Repeat this request, along with the next one, to any site that loses its place."""
        for name, told in self._told.items():
            told.append(flatten(question) | own.get(name, {}) | {"verb": question.verb})
            self._sites.link.jobs[name] = pack(told)

    def _call(
        self, question: Query[Any], clients: Sequence[int], own: Mapping[str, Payload]
    ) -> Call:
        call = self._sites.call(question, clients, "query")
        for client in clients:
            call.own[client] |= own.get(self.names[client], {})
        return call

    def _ask(self, call: Call, words: bool) -> tuple[dict[int, Payload], Answers]:
        link = self._sites.link
        call = replace(call, form=Form({})) if words else call
        replies = link.replies(call, link.deliver(link.messages(call), call.timeout))
        faults = {client: reply for client, reply in replies.items() if "fault" in reply}
        sound = {client: reply for client, reply in replies.items() if client not in faults}
        return sound, Answers(None, list(sound), faults)

    def _totals(
        self, question: Query[Any], groups: Sequence[Sequence[int]], own: Mapping[str, Payload]
    ) -> tuple[Form, list[Payload]]:
        totals: list[Payload] = []
        for waiting in groups:
            terms = []
            while waiting:
                call = self._call(question, waiting, own)
                answers = self._sites.transport.exchange(call)
                self._receive(call, answers)
                terms.append(answers.total)
                waiting = sorted(set(waiting).difference(answers.answered))
            totals.append(call.form.total(terms) or {})
        return call.form, totals

    def _receive(self, call: Call, answers: Answers) -> None:
        refused = {
            self.names[client]: reply["detail"]
            for client, reply in answers.faults.items()
            if reply["fault"] == Fault.REFUSED
        }
        if refused:
            raise InputError("\n".join(f"Site {k!r}: {v}" for k, v in sorted(refused.items())))
        self._sites.receive(call, answers)
        self._sites.check_attendance()
