"""The operator's say: runs that wait for approval, and what was decided about them."""

import hashlib
import json
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from fedroot._errors import InputError
from fedroot._store import check_format, write_whole
from fedroot.clients._site.plan import Plan
from fedroot.clients._site.policy import Policy
from fedroot.clients._site.store import make_folder

FORMAT = 1
Decision = Literal["waiting", "approved", "declined"]


@dataclass(frozen=True)
class Proposal:
    """One run with one plan. `id` is what the operator types, and `time` is of the last change."""

    id: str
    run: str
    plan: Plan
    decision: Decision
    time: str


class Approvals:
    """One file for each proposal, which the worker makes and the operator's command edits."""

    def __init__(self, site: Path) -> None:
        self._folder = site / "approvals"

    def all(self) -> list[Proposal]:
        """The oldest first."""
        return sorted(map(_read, self._folder.glob("[!.]*.json")), key=lambda p: p.time)

    def last_roster(self) -> dict[str, str] | None:
        """The sites and keys of the run that was approved last."""
        approved = [proposal for proposal in self.all() if proposal.decision == "approved"]
        return approved[-1].plan.roster if approved else None

    def standing(self, run: str, plan: Plan, policy: Policy) -> Proposal | None:
        """The proposal that this run depends on, which is filed if it is new. None if on none."""
        key = hashlib.sha256(f"{run} {plan.terms()}".encode()).hexdigest()[:10]
        proposal = _read(path) if (path := self._folder / f"{key}.json").exists() else None
        if proposal and (proposal.run, proposal.plan.terms()) != (run, plan.terms()):
            raise InputError("Another run was proposed under the same id. Submit this one again.")
        if proposal and proposal.decision != "waiting":
            return proposal
        if policy.approve_runs or (policy.approve_roster and plan.roster != self.last_roster()):
            return proposal or self._write(Proposal(key, run, plan, "waiting", ""))
        return None

    def decide(self, proposal: Proposal, decision: Decision) -> None:
        self._write(replace(proposal, decision=decision))

    def _write(self, proposal: Proposal) -> Proposal:
        proposal = replace(proposal, time=datetime.now(UTC).isoformat(timespec="microseconds"))
        fields = {"format": FORMAT, **vars(proposal), "plan": vars(proposal.plan)}
        make_folder(self._folder)
        text = json.dumps(fields, indent=2)
        write_whole(self._folder / f"{proposal.id}.json", text.encode(), private=True)
        return proposal


def _read(path: Path) -> Proposal:
    try:
        fields = json.loads(path.read_bytes())
        check_format(path, fields.pop("format"), FORMAT)
        return Proposal(**fields | {"plan": Plan(**fields["plan"])})
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise InputError(
            f"{path} is damaged. Delete it, and decide about that run again."
        ) from None
