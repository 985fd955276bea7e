"""A site's data file as its policy lets the run of a formula see it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from fedroot._types import Array
from fedroot.clients._site.policy import Policy, refusal
from fedroot.clients._site.source import TableSource
from fedroot.data import (
    ALL_ROWS,
    DataSpec,
    Design,
    FormulaPreparation,
    FormulaSite,
    Shard,
    formula_of,
    listing,
    own_header,
    without_numbers,
)


class FormulaSource:
    """It answers the agreement's questions as a `FormulaSite` does, where the rules allow that."""

    def __init__(
        self,
        file: Path,
        spec: DataSpec,
        name: str,
        policy: Policy,
        masked: bool,
        warn: Callable[[str], None],
    ) -> None:
        self._policy, self._masked, self._warn, self.subject = policy, masked, warn, self
        rules = {"fewest": policy.fewest_per_category, "most": policy.most_categories}
        in_file = own_header(file, formula_of(spec).columns, spec.site_column)
        self._site = FormulaSite.read(file, spec, name, policy.withholds, masked=masked, **rules)
        table = self._site.table
        for line in table.rows.source.warnings:
            warn(line)
        # A column that the file lacks stands for the site's name, which the server knows.
        read = [header for header in table.headers.values() if header in in_file]
        if withheld := list(filter(policy.withholds, read)):
            rule = "withheld_columns" if policy.withheld_columns else "allowed_columns"
            raise refusal(rule, f"The formula reads {listing(withheld)}", "Leave that out.")
        policy.check_rows(len(table.rows))

    def __getitem__(self, key: str) -> Any:
        self._policy.check_rows(self._site["rows"])
        return self._site[key]

    def __contains__(self, key: str) -> bool:
        return key in self._site

    def words(self, step: str, design: Design) -> dict[str, Any]:
        self._site.check(design)
        self._check_event_times(step == "event times")
        if step != "kinds":  # By now the filter and the empty cells have left rows out.
            self._policy.check_rows(len(self._site.frames(design)[0]))
        answer = self._site.words(step, design)
        if step == "kinds" and self._masked:
            answer["warnings"] = list(map(without_numbers, answer["warnings"]))
            answer["words"] = {name: without_numbers(at) for name, at in answer["words"].items()}
        for line in self._site.personal(answer):
            self._warn(line)
        return answer

    def sums(self, step: str, design: Design) -> dict[str, Array]:
        """A sum of products discloses a row that is alone in its cell, so the rules come first.

        Under masking they apply to the counts of the site's group, which come with the design.
        """
        self._site.check(design)
        self._check_event_times(bool(design.event_times))
        self._policy.check_rows(len(self._site.frames(design)[0]))
        if step not in ("rows", "moments") and not self._masked:
            cells = self._site.cells(design).tolist()
            self._check_cells(design, dict(zip(design.cell_names, cells, strict=True)))
        elif step not in ("rows", "moments", "counts"):
            self._check_cells(design, design.cells)
        return self._site.sums(step, design)

    def _check_event_times(self, needed: bool) -> None:
        if needed and not self._policy.event_times:
            raise refusal(
                "event_times",
                "A baseline hazard that the sites share needs the times of its events",
                "Add strata(site) to the formula, so that each site has its own.",
            )

    def _check_cells(self, design: Design, cells: dict[str, float]) -> None:
        small = [name for name, rows in cells.items() if 0 < rows < self._policy.fewest_per_cell]
        unknowns = design.width + design.formula.intercept
        self._policy.check_model(round(cells[ALL_ROWS]), unknowns, small, self._masked)

    def shards(self, preparation: FormulaPreparation, remarks: list[str]) -> dict[str, Shard]:
        self._site.check(preparation.design)
        self._check_event_times(bool(preparation.design.event_times))
        training, held = self._site.shards(preparation)
        return {"": training} | ({"test_": held} if len(held.y) else {})

    def cells(self, preparation: FormulaPreparation, shard: Shard) -> Array:
        return self._site.cells(preparation.design)


def open_source(
    file: Path, spec: DataSpec, name: str, policy: Policy, masked: bool, warn: Callable[[str], None]
) -> TableSource | FormulaSource:
    """The data of the site `name`, for a run with or without a formula."""
    if spec.formula is None:
        return TableSource(file, spec, policy, masked, warn)
    return FormulaSource(file, spec, name, policy, masked, warn)
