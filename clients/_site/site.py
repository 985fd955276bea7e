"""The gate that every request to a site passes: its version, its policy and its operator."""

import json
import shlex
from collections.abc import Callable, Mapping
from pathlib import Path

from cachetools import LRUCache

from fedroot import __version__
from fedroot._errors import CellError, InputError
from fedroot._store import unpack
from fedroot._types import Payload
from fedroot._wire import MASK, OFFER, Fault, Propose, Terms, flatten
from fedroot.clients._masking import SiteKeyring, answer_masked, is_masked
from fedroot.clients._site import audit
from fedroot.clients._site.approvals import Approvals
from fedroot.clients._site.packages import PackageRun
from fedroot.clients._site.plan import Plan
from fedroot.clients._site.policy import Policy, refusal
from fedroot.clients._site.run import IN_WORDS, SiteRun, UnpreparedError
from fedroot.clients._site.source import site_name
from fedroot.clients._site.store import Store
from fedroot.data import without_numbers

_SESSIONS = 16  # The masking keys of so many are kept. An older one has to ask for new keys.


class _UndecidedError(Exception):
    """The run waits for the operator."""


class Site:
    """A site's folder and its data files by name. `say` takes lines for its operator."""

    def __init__(self, folder: Path, files: Mapping[str, Path], say: Callable[[str], None]) -> None:
        self.folder, self.files, self._say = folder, files, say
        self._latest: tuple[str, SiteRun] | None = None  # The one run that is held in memory.
        self._keyrings: LRUCache[str, SiteKeyring] = LRUCache(_SESSIONS)
        self._announced: set[str] = set()
        self._last_reply: Payload | None = None  # If it was a fault.
        self._discreet = False  # Whether the request at hand belongs to a masked run.

    def answer(self, request: Payload, run: str, version: str, round_name: str) -> Payload:
        """The reply as it may leave, which is in the audit log by then."""
        self._discreet = False
        try:
            reply = self._without_rows(self._answer(request, run, version))
        except UnpreparedError:
            reply = {"fault": Fault.UNPREPARED.value}
        except _UndecidedError as waiting:
            reply = {"fault": Fault.WAITING.value, "detail": str(waiting)}
            if self._last_reply == reply:  # The server asks every second, perhaps for days.
                return reply
        except InputError as error:
            reply = self._refusal(error)
        try:
            masked = MASK in request and "fault" not in reply
            audit.record(self.folder, run, round_name, request, reply, masked)
        except InputError as error:  # What cannot be logged does not leave.
            reply = self._refusal(error)
        self._last_reply = reply if "fault" in reply else None
        return reply

    def _answer(self, request: Payload, run_id: str, version: str) -> Payload:
        if version != __version__:
            raise InputError(
                f"It has fedroot {__version__} and the server has {version}. "
                "Install the same on both."
            )
        # A site that has lost its place gets the run's earlier requests along with the next one.
        for earlier in unpack(request["site_job"]) if "site_job" in request else ():
            self._work(self._admit(earlier, run_id), earlier)
        run = self._admit(request, run_id)
        if is_masked(request):
            return self._masked(run, request)
        if run.plan.masked and request["verb"] not in {*IN_WORDS, Propose.verb}:
            raise InputError("It was asked for its own numbers, in a run that is to be masked.")
        return self._work(run, request)

    def _masked(self, run: SiteRun, request: Payload) -> Payload:
        """Masks are agreed only among the sites and keys of the plan that the site accepted."""
        offering = request["verb"] == OFFER
        session = request["session"] if offering else Terms.from_text(request[MASK]).session
        if offering and json.loads(request["roster"]) != run.plan.roster:
            raise InputError("It was asked to mask with other sites than the run's plan names.")
        # A session that was opened under another roster is never found.
        terms = json.dumps([session, run.plan.roster])
        if terms not in self._keyrings:
            self._keyrings[terms] = SiteKeyring(*self._identity())
        return answer_masked(request, self._keyrings[terms], lambda: self._work(run, request))

    def _identity(self) -> tuple[str, bytes]:
        try:
            return site_name(self.folder), (self.folder / "site.key").read_bytes()
        except OSError as error:
            raise InputError(f"Cannot read {error.filename}: {error.strerror}.") from None

    def _work(self, run: SiteRun, request: Payload) -> Payload:
        if request["verb"] == Propose.verb:
            return flatten(run.consent(request["plan"], request.get("seal")))
        return run.answer(request)

    def _admit(self, request: Payload, run_id: str) -> SiteRun:
        """The run that a request belongs to, if the policy and the operator allow it just now."""
        policy, store = Policy.read(self.folder), Store(self.folder, run_id)
        proposed = request["verb"] == Propose.verb
        if (terms := request if proposed else store.read("plan")) is None:
            raise UnpreparedError
        plan = Plan.from_text(terms["plan"])
        self._discreet = plan.masked
        if policy.require_masking and not plan.masked:
            raise refusal("require_masking", "The run is not masked", "Add --secure.")
        held_id, run = self._latest or (None, None)
        if proposed or run is None or (held_id, run.plan, run.policy) != (run_id, plan, policy):
            kind = PackageRun if plan.package else SiteRun
            run = kind(self.folder, run_id, plan, self.files, policy, self._say)
            self._latest = run_id, run
        self._check_approval(run_id, plan, policy)
        return run

    def _check_approval(self, run_id: str, plan: Plan, policy: Policy) -> None:
        proposal = Approvals(self.folder).standing(run_id, plan, policy)
        if proposal is None or proposal.decision == "approved":
            return
        if proposal.decision == "declined":
            raise InputError("Its operator has declined this run.")
        if proposal.id not in self._announced:
            self._announced.add(proposal.id)
            command = f"fedroot deploy approve {shlex.quote(str(self.folder))}"
            self._say(f"A run waits for your approval. See it and decide with: {command}")
        raise _UndecidedError(f"its operator has yet to approve the run, as {proposal.id}.")

    def _without_rows(self, reply: Payload) -> Payload:
        """What a failing operator says after a colon is its own text, and may quote rows."""
        if reply.get("fault") != Fault.OPERATOR:
            return reply
        detail, _, own = reply["detail"].partition(": ")
        if own:
            self._say(f"Failed: {reply['detail']}")
            detail += ". The site's output has the details"
        return reply | {"detail": without_numbers(detail) if self._discreet else detail}

    def _refusal(self, error: InputError) -> Payload:
        """The operator gets the whole reason, and the server gets it with no path and no cell."""
        self._say(f"Refused: {error}")
        detail = error.without_cell if isinstance(error, CellError) else str(error)
        for file in sorted(self.files.values(), key=lambda path: -len(str(path))):
            if self._discreet and str(file) in detail:  # Errors of reading count rows and lines.
                detail = without_numbers(detail)
            detail = detail.replace(str(file), file.name)
        detail = detail.replace(f"{self.folder}/", "").replace(str(self.folder), "its folder")
        return {"fault": Fault.REFUSED.value, "detail": detail}
