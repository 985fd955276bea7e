"""A site's part in one run: from its consent, through the agreement, to the rounds."""

import hmac
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fedroot import _models
from fedroot._errors import InputError
from fedroot._store import write_whole
from fedroot._types import Array, Payload
from fedroot._wire import (
    MODEL_FILES,
    Confirm,
    Consent,
    Deliver,
    Evaluate,
    Prepare,
    RankCounts,
    RankHeldOut,
    Receipt,
    Remarks,
    RowCounts,
    Score,
    Scores,
    flatten,
    unflatten,
)
from fedroot.clients._runtime import Ledger
from fedroot.clients._site import source
from fedroot.clients._site.formula_source import open_source
from fedroot.clients._site.own_code import admit_code
from fedroot.clients._site.plan import Plan
from fedroot.clients._site.policy import Policy
from fedroot.clients._site.rows import Prepared
from fedroot.clients._site.store import Store, make_folder
from fedroot.data import (
    FORMULA_QUESTIONS,
    QUESTIONS,
    AnyPreparation,
    FormulaPreparation,
    Shard,
    Words,
    preparation_from_json,
    small_cells,
)

_QUESTIONS: dict[str, Any] = {kind.verb: kind for kind in (*QUESTIONS, *FORMULA_QUESTIONS)}
_STEPS: dict[str, Any] = {
    kind.verb: kind for kind in (Prepare, Confirm, Score, RankHeldOut, Deliver)
}
# The requests whose replies hold no number, and so are not masked.
IN_WORDS = {
    *(verb for verb, kind in _QUESTIONS.items() if kind._reply is Words),
    *(kind.verb for kind in (Confirm, Deliver)),
}


class UnpreparedError(Exception):
    """The site lacks what earlier requests of the run told it, and needs them again."""


@dataclass
class _Draft:
    """Rows that are prepared, but on which nothing is computed before the site's rules allow it."""

    preparation: AnyPreparation
    model: dict[str, Any]
    shards: dict[str, Shard]
    cells: Array
    remarks: list[str]


class SiteRun:
    """One run under one plan and one policy. `say` takes lines for the site's operator.

    It can be dropped between any two requests: what the rounds need is in the store.
    """

    def __init__(
        self,
        folder: Path,
        run: str,
        plan: Plan,
        files: Mapping[str, Path],
        policy: Policy,
        say: Callable[[str], None],
    ) -> None:
        self.plan, self.policy = plan, policy
        self._responder = admit_code(plan, policy)
        self._folder, self._run, self._say = folder, run, say
        self._file, self._store = source.choose_file(files, plan.dataset), Store(folder, run)
        self._draft: _Draft | None = None
        self._prepared: Prepared | None = None
        self._terms = plan.terms() + policy.data_rules()

    def consent(self, plan_text: str, seal: str | None) -> Consent:
        """Note the plan, and the file's digest, which must stay as it is for the whole run."""
        digest, earlier = source.digest(self._file), self._store.read("plan")
        key = self._folder / "site.key"
        secret = key.read_bytes() if key.exists() else b""
        own = hmac.new(secret, f"{self._run} {digest}".encode(), "sha256").hexdigest()
        # The first release kept the digest itself at the server, and none here.
        if not (earlier["digest"] == digest if earlier else seal in (None, own, digest)):
            raise self._changed()
        self._store.write("plan", {"plan": plan_text, "digest": digest})
        lines = (f"  {heading}: {text}" for heading, text in self.plan.in_words().items())
        self._say("\n".join([f"Taking part in the run {self._run[:8]}.", *lines]))
        return Consent(seal=own)

    def answer(self, request: Payload) -> Payload:
        """The reply in the clear, to a request that the policy and the operator allow."""
        verb = request["verb"]
        if verb in _QUESTIONS:
            return flatten(unflatten([_QUESTIONS[verb]], request).answer(self._source.subject))
        if verb in _STEPS:
            step = getattr(self, f"_{verb.lower()}")
            return flatten(step(unflatten([_STEPS[verb]], request)))
        reply = self._respond_durably(request)
        if verb == Evaluate.verb and "fault" not in reply:
            reply |= flatten(self._score(Score(x=request["x"])))
        return reply

    @cached_property
    def _source(self) -> Any:
        def warn(line: str) -> None:
            self._say(f"Warning: {line}")

        name = source.site_name(self._folder)
        opened = open_source(self._file, self.plan.spec, name, self.policy, self.plan.masked, warn)
        self._check_unchanged()
        return opened

    def _check_unchanged(self) -> None:
        if (begun := self._store.read("plan")) is None:
            raise UnpreparedError
        if source.digest(self._file) != begun["digest"]:
            raise self._changed()

    def _changed(self) -> InputError:
        return InputError(
            f"{self._file} has changed since the run began. Restore it, or start a new run."
        )

    def _prepare(self, request: Prepare) -> RowCounts:
        preparation, remarks = preparation_from_json(json.loads(request.preparation)), list[str]()
        shards = self._source.shards(preparation, remarks)
        self.policy.check_rows(rows := len(shards[""].y))
        wanted = self.plan.masked or self.policy.fewest_per_cell > 1
        cells = self._source.cells(preparation, shards[""]) if wanted else np.zeros(0)
        self._draft = _Draft(preparation, json.loads(request.model), shards, cells, remarks)
        if not self.plan.masked:  # Even the counts below would say that a class is rare here.
            self._apply_rules(self._draft, rows, cells)
        labels: Any = np.zeros(0)
        if classes := len(preparation.classes):
            labels = np.bincount(shards[""].y.astype(int), minlength=classes)
        return RowCounts(
            rows=rows,
            test_rows=len(shards["test_"].y) if "test_" in shards else 0,
            labels=labels,
            cells=cells if self.plan.masked else None,
        )

    def _apply_rules(self, draft: _Draft, rows: int, cells: Array) -> None:
        fewest = self.policy.fewest_per_cell
        if isinstance(preparation := draft.preparation, FormulaPreparation):
            small = preparation.small_cells(cells, fewest) if fewest > 1 else []
        else:
            small = small_cells(preparation, cells, fewest) if fewest > 1 else []
        unknowns = _models.build(**draft.model).x0.size
        self.policy.check_model(rows, unknowns, small, self.plan.masked)

    def _confirm(self, request: Confirm) -> Remarks:
        if (draft := self._draft) is None:
            raise UnpreparedError
        if self.plan.masked:
            group = json.loads(request.group or "{}")
            self._apply_rules(draft, group["rows"], np.array(group["cells"]))
        weight = request.sites * len(draft.shards[""].y) / request.rows
        prepared = Prepared.of(draft.shards, draft.model, weight, request.sites)
        self._store.write("rows", prepared.stored | {"terms": self._terms})
        self._store.drop_old_rows()
        self._prepared = prepared
        vars(self).pop("_source", None)  # The file's own rows are no longer needed in memory.
        return Remarks(warnings=json.dumps(draft.remarks))

    def _rows(self) -> Prepared:
        """The prepared rows, without touching the data file, if they were made on today's terms."""
        if self._prepared is None:
            stored = self._store.read("rows")
            if stored is None or stored.get("terms") != self._terms:
                raise UnpreparedError
            self._prepared = Prepared(stored)
        return self._prepared

    def _respond_durably(self, request: Payload) -> Payload:
        """The new state is on disk before its reply leaves, so the server never knows of more.

        A state that is missing or damaged counts as lost, and the server rebuilds its means.
        """
        rows, before = self._rows(), Ledger(**(self._store.read("state") or {}))
        reply, after = self._responder.answer(request, before, lambda: rows.operator)
        if after is not before:
            self._store.write("state", vars(after))
        return reply

    def _score(self, request: Score) -> Scores:
        return Scores(metric=self._rows().metric_sums(request.x))

    def _rankheldout(self, request: RankHeldOut) -> RankCounts:
        """Most bins hold one row or none, so a site with a rule on cells sends them only masked."""
        allowed = self.plan.masked or self.policy.fewest_per_cell == 1
        counts = self._rows().auc_counts(request.x) if allowed else None
        return RankCounts(counts=np.zeros((2, _models.AUC_BINS)) if counts is None else counts)

    def _deliver(self, request: Deliver) -> Receipt:
        folder = self._folder / "models" / self._run
        make_folder(folder)
        for name in MODEL_FILES:
            if name in request.files:
                write_whole(folder / name, request.files[name])
        self._say(f"The run's model is in {folder}.")
        return Receipt()
