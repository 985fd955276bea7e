"""What a server proposes to a site, and the same in plain words for the site's operator."""

import json
from dataclasses import dataclass
from typing import Any

from fedroot._errors import InputError
from fedroot._wire import roster_fingerprint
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

    @classmethod
    def from_text(cls, text: str) -> "Plan":
        try:
            return cls(**json.loads(text))
        except (TypeError, ValueError):
            raise InputError("It cannot read the plan of the run.") from None

    @property
    def spec(self) -> DataSpec:
        return DataSpec.from_json(self.options["data"])

    def terms(self) -> str:
        """What an approval covers, as text. It holds again if the run is resumed for longer."""
        options = {key: value for key, value in self.options.items() if key not in _PACE}
        return json.dumps(vars(self) | {"options": options}, sort_keys=True)

    def in_words(self) -> dict[str, str]:
        """Headings and sentences. The server's text is quoted, so it cannot pass for ours."""
        data, options = self.options["data"], self.options
        lines = {"Data set": repr(self.dataset)} if self.dataset else {}
        for key, heading in _DATA_OPTIONS.items():
            if value := data.get(key):
                lines[heading] = ", ".join(map(repr, value if isinstance(value, list) else [value]))
        if not data.get("formula"):
            lines.setdefault("Target", "the file's last column, unless its format names one")
            lines["Features"] = "all other columns that this site does not withhold"
        return lines | {
            "Method": f"{options['strategy']!r}, for up to {options['rounds']!r} rounds",
            "Sites": ", ".join(map(repr, sorted(self.roster))),
            "Roster fingerprint": roster_fingerprint(self.roster),
            "The server sees": "sums over groups of three or more sites, and no site's own numbers"
            if self.masked
            else "this site's own counts, means, gradients and Hessians, unmasked",
        }
