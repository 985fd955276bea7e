"""Everything that turns a file's rows into a model's inputs, kept as plain JSON."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot._store import check_format
from fedroot._types import Matrix
from fedroot.data._preparation.labels import Label, class_indexes
from fedroot.data._preparation.layouts import Column, SparseLayout, TableLayout, unit_rows
from fedroot.data._preparation.magnitudes import Magnitude
from fedroot.data._rows import Rows, Shard
from fedroot.data._spec import CONVENTIONS, Declaration

FORMAT = 2
_PLAIN = ("problem", "target", "classes", "scale", "rows", "site_column", "header", "named")
_SINCE_FORMAT_2 = ("conventions", "declarations", "magnitudes", "index_use")


@dataclass(frozen=True)
class Preparation:
    """What the sites agreed on. Two are equal if they turn the same rows into the same inputs."""

    problem: str
    target: str
    classes: list[Label]  # empty for a regression; of two, the second is the positive one
    scale: str
    layout: TableLayout | SparseLayout
    # For training, by client. Where only their total is known, it stands under "".
    rows: dict[str, int] = field(default_factory=dict, compare=False)
    site_column: str | None = field(default=None, compare=False)
    # The first site's columns, by which a file without a header is read.
    header: list[str] = field(default_factory=list, compare=False)
    named: bool = field(default=True, compare=False)
    conventions: int = CONVENTIONS
    declarations: list[Declaration] = field(default_factory=list)  # by the columns' names
    # What the training rows were like, against which a site or a new file is checked: the
    # `Magnitude` of each numeric column, and what `index_shares` gives for sparse rows.
    magnitudes: dict[str, Magnitude] = field(default_factory=dict, compare=False)
    index_use: list[float] = field(default_factory=list, compare=False)
    # What `agree` has to say. These are not saved.
    notes: list[str] = field(default_factory=list, compare=False)
    warnings: list[str] = field(default_factory=list, compare=False)

    @property
    def width(self) -> int:
        return self.layout.width

    @property
    def model_options(self) -> dict[str, Any]:
        """What `_models.build` needs to know of the data."""
        return {"problem": self.problem, "features": self.width, "classes": len(self.classes)}

    @property
    def features(self) -> list[str]:
        """The features' names, in the order of the weights."""
        return self.layout.features

    def apply(self, raw: Rows, name: str, warnings: list[str] | None = None) -> Shard:
        """Prepare rows. Cells that fit no feature are reported in `warnings`, which quote them.

        A label that is missing or unknown becomes -1, or NaN in a regression.
        """
        X: Matrix = self.layout.encode(raw, [] if warnings is None else warnings)
        y: Any
        if raw.target is None:
            y = np.full(len(raw), -1 if self.classes else np.nan)
        else:
            y = class_indexes(raw.target, self.classes) if self.classes else raw.target.numbers
        return Shard(name, unit_rows(X) if self.scale == "unit-rows" else X, y)

    def to_json(self) -> dict[str, Any]:
        kind = "table" if isinstance(self.layout, TableLayout) else "sparse"
        plain = {key: getattr(self, key) for key in _PLAIN + _SINCE_FORMAT_2}
        return {"format": FORMAT, **plain, kind: asdict(self.layout)}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Preparation":
        layout: TableLayout | SparseLayout
        try:
            check_format("preparation.json", data["format"], FORMAT)
            if "table" in data:
                layout = TableLayout([Column(**column) for column in data["table"]["columns"]])
            else:
                layout = SparseLayout(**data["sparse"])
            fields: dict[str, Any] = {key: data[key] for key in _PLAIN}
            fields["conventions"] = 1
            if data["format"] > 1:
                fields |= {
                    "conventions": data["conventions"],
                    "declarations": [
                        Declaration(o, c, tuple(v)) for o, c, v in data["declarations"]
                    ],
                    "magnitudes": {name: Magnitude(*m) for name, m in data["magnitudes"].items()},
                    "index_use": data["index_use"],
                }
            return cls(layout=layout, **fields)
        except (AttributeError, KeyError, TypeError) as error:
            raise InputError(f"preparation.json is damaged ({error!r}). Run again.") from None
