"""Runs with a user's own operator, from a package that the site's policy names."""

import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedroot import _models
from fedroot._errors import InputError
from fedroot._types import Array, Operator
from fedroot._wire import Confirm, Prepare, Remarks, RowCounts
from fedroot.clients._site import source
from fedroot.clients._site.policy import refusal
from fedroot.clients._site.run import SiteRun, UnpreparedError


@dataclass(frozen=True)
class _Loaded:
    operator: Operator

    def metric_sums(self, x: Array) -> dict[str, float]:
        return {}


class PackageRun(SiteRun):
    """A run in which the plan's package reads the data, and makes the operator.

    Its rows are not stored, so a new worker is told the site's weight again and reads them anew.
    """

    _loaded: _Loaded | None = None

    @cached_property
    def _problem(self) -> _models.InstalledProblem:
        assert self.plan.package is not None
        problem, policy = _models.InstalledProblem(self.plan.package), self.policy
        if policy.allowed_columns or policy.withheld_columns:
            rule = "allowed_columns" if policy.allowed_columns else "withheld_columns"
            raise refusal(rule, f"The package {problem.name} could read any column")
        if not problem.counts_rows and policy.fewest_rows > 1:
            cause = f"The package {problem.name} does not count the site's rows"
            raise refusal("fewest_rows", cause, "Give it a function rows(data).")
        return problem

    @cached_property
    def _count(self) -> int:
        self._check_unchanged()
        self.policy.check_rows(rows := self._problem.rows(self._file))
        return rows

    @property
    def _source(self) -> source.TableSource:
        raise InputError("It was asked about columns, in a run that reads no table.")

    def _prepare(self, request: Prepare) -> RowCounts:
        return RowCounts(
            rows=self._count,
            test_rows=0,
            labels=np.zeros(0),
            cells=np.zeros(0) if self.plan.masked else None,
        )

    def _confirm(self, request: Confirm) -> Remarks:
        masked, unknowns = self.plan.masked, np.size(self._problem.start())
        rows = json.loads(request.group or "{}")["rows"] if masked else self._count
        self.policy.check_model(rows, unknowns, [], masked)
        weight = request.sites * self._count / request.rows
        self._loaded = _Loaded(self._problem.operator(self._file, weight))
        return Remarks(warnings="[]")

    def _rows(self) -> _Loaded:  # type: ignore[override]
        if self._loaded is None:
            raise UnpreparedError
        return self._loaded
