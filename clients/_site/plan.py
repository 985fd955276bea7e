"""What a server proposes to a site, and the same in plain words for the site's operator."""

import json
from dataclasses import dataclass, field
from typing import Any

from fedroot._errors import InputError
from fedroot._wire import mask_groups, roster_fingerprint
from fedroot.data import DataSpec

# These may change when a run is resumed, and change nothing about what a reply holds.
_PACE = ("rounds", "tol", "timeout", "score_every", "until_exact")
_DATA_OPTIONS = {
    "formula": "Formula",
    "where": "Only rows where",
    "weights": "Row weights",
    "target": "Target",
    "problem": "Problem",
    "drop": "Columns left out",
    "kind": "Declared kinds",
    "missing": "Missing codes",
    "word": "Taken as words",
    "test_fraction": "Share held out",
}


@dataclass(frozen=True)
class Plan:
    options: dict[str, Any]  # As run.json stores them.
    roster: dict[str, str]  # Each site's public key, by its name.
    masked: bool
    dataset: str | None = None
    package: str | None = None  # The module that makes the operator, if it is not of a table.
    versions: dict[str, str] = field(default_factory=dict)  # The server's, of `modules`.

    @classmethod
    def from_text(cls, text: str) -> "Plan":
        try:
            plan = cls(**json.loads(text))
            plan.in_words()  # A plan that the operator could not be shown is not filed either.
            return plan
        except InputError:
            raise
        except (TypeError, ValueError, KeyError, AttributeError):
            raise InputError("It cannot read the plan of the run.") from None

    @property
    def spec(self) -> DataSpec:
        return DataSpec.from_json(self.options["data"])

    def modules(self) -> list[str]:
        """The modules outside fedroot that the run would have the site import."""
        strategy = self.options["strategy"]
        modules = [self.package] if self.package else []
        return [*modules, strategy.partition(":")[0]] if ":" in strategy else modules

    def terms(self) -> str:
        """What an approval covers, as text. It holds again if the run is resumed for longer."""
        options = {key: value for key, value in self.options.items() if key not in _PACE}
        return json.dumps(vars(self) | {"options": options}, sort_keys=True)

    def in_words(self, before: dict[str, str] | None = None) -> dict[str, str]:
        """Headings and sentences, given the roster that was approved `before`.

        The server's text is quoted, so it cannot pass for ours.
        """
        data, options = self.options["data"], self.options
        lines = {"Data set": repr(self.dataset)} if self.dataset else {}
        for key, heading in _DATA_OPTIONS.items():
            if value := data.get(key):
                lines[heading] = ", ".join(map(repr, value if isinstance(value, list) else [value]))
        if self.package:
            lines["Problem"] = (
                f"that of the installed module {self.package!r}, which reads the data itself, "
                "so the rules on categories and cells do not apply"
            )
        elif not data.get("formula"):
            lines.setdefault("Target", "the file's last column, unless its format names one")
            lines["Features"] = "all other columns that this site does not withhold"
        if options.get("std_errors"):
            lines["Standard errors"] = repr(options["std_errors"])
        return lines | {
            "Method": f"{options['strategy']!r}, for up to {options['rounds']!r} rounds",
            "Sites": ", ".join(map(repr, sorted(self.roster))),
            **_changes(before or self.roster, self.roster),
            **({"Groups": self._groups()} if self.masked else {}),
            "Roster fingerprint": roster_fingerprint(self.roster),
            "The server sees": "sums over groups of three or more sites, and no site's own numbers"
            if self.masked
            else "this site's own counts, means, gradients and Hessians, unmasked",
        }

    def _groups(self) -> str:
        names = sorted(self.roster)
        return "; ".join(" + ".join(repr(names[i]) for i in g) for g in mask_groups(len(names)))


def _changes(before: dict[str, str], now: dict[str, str]) -> dict[str, str]:
    changes = {
        "New sites": now.keys() - before.keys(),
        "No longer there": before.keys() - now.keys(),
        "With a new key": {name for name in now if before.get(name, now[name]) != now[name]},
    }
    return {kind: ", ".join(map(repr, sorted(names))) for kind, names in changes.items() if names}
