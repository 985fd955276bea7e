"""A site's data file as its policy lets one run see it."""

import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from fedroot._errors import InputError
from fedroot._types import Array
from fedroot.clients._site.policy import Policy, refusal
from fedroot.data import (
    DataSpec,
    Preparation,
    Shard,
    cell_counts,
    counted,
    fold,
    listing,
    own_header,
    personal_columns,
    quote,
    read_training,
    split_off,
    summarise,
    withhold,
)


def offered(folder: Path) -> dict[str, Path]:
    """The site's data files by name. A single one without a name stands under ""."""
    try:
        data = json.loads((folder / "deployment.json").read_bytes()).get("data") or {}
    except FileNotFoundError:
        data = {}
    named = {"": data} if isinstance(data, str) else data
    return {name: Path(file) for name, file in named.items()}


def site_name(folder: Path) -> str:
    """The name by which the server knows the site."""
    try:
        return str(json.loads((folder / "deployment.json").read_bytes()).get("name", folder.name))
    except FileNotFoundError:
        return folder.name


def choose_file(files: Mapping[str, Path], dataset: str | None) -> Path:
    """The file that a run means. Only a name can pick one, and never a path."""
    if (dataset or "") in files:
        return files[dataset or ""]
    if len(files) == 1 and not dataset:
        return next(iter(files.values()))
    if not files:
        raise InputError("It has no data. Give the file with --data FILE.")
    if names := sorted(filter(None, files)):
        raise InputError(f"It offers the data sets {listing(names, 20)}. Pick one with --dataset.")
    raise InputError(f"It has no data set {quote(dataset)}, but only one without a name.")


def digest(file: Path) -> str:
    """Of a file, or of the names and contents in a folder, which a package may take as its data."""
    if file.is_dir():
        inside = [(each.name, digest(each)) for each in sorted(file.iterdir())]
        return hashlib.sha256(json.dumps(inside).encode()).hexdigest()
    try:
        with open(file, "rb") as content:
            return hashlib.file_digest(content, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from error


class TableSource:
    """The training and held-out rows, less the columns that the site withholds.

    `subject` is what the agreement's questions are answered from. `warn` takes lines for the
    site's operator, which may quote cells.
    """

    def __init__(
        self, file: Path, spec: DataSpec, policy: Policy, masked: bool, warn: Callable[[str], None]
    ) -> None:
        own_header(file, [spec.target], spec.site_column)
        rows, held = split_off(read_training(file, spec, one_site=True), spec)
        assert rows.target is not None
        policy.check_rows(len(rows))
        if rows.names is None and (policy.allowed_columns or policy.withheld_columns):
            raise InputError("Its policy names columns, but its file has sparse rows with none.")
        withheld = [
            name for name in [*(rows.names or ()), rows.target.name] if policy.withholds(name)
        ]
        options: dict[str, Any] = {"fewest": policy.fewest_per_category, "masked": masked}
        summary = summarise(rows, withheld=withheld, **options)
        part, most = summary["features"], policy.most_categories
        if len(summary["target"]["labels"] or ()) > most:
            cause = f"The target {quote(rows.target.name)} has more than {most:g} classes"
            raise refusal("most_categories", cause)
        if crowded := [
            part["names"][words["column"]]
            for words in part.get("words", ())
            if len(set(map(fold, words["spellings"]))) > most
        ]:
            withheld += crowded
            summary = summarise(rows, withheld=withheld, **options)
            warn(f"Withheld {listing(crowded)}, with more than {most:g} categories each.")
        self.personal = list(personal_columns(summary).values())
        for line in (*rows.source.warnings, *self.personal):
            warn(line)
        self.subject, self._warn = summary, warn
        self._parts = {"": withhold(rows, withheld)}
        if held:
            self._parts["test_"] = withhold(held, withheld)

    def shards(self, preparation: Preparation, remarks: list[str]) -> dict[str, Shard]:
        """The prepared rows by their prefix. `remarks` get what the server should know of them."""
        quoting: list[str] = []
        shards = {part: preparation.apply(rows, "", quoting) for part, rows in self._parts.items()}
        for line in quoting:
            self._warn(line)
        names = self._parts[""].names or []
        if lost := [n for n in names if any(f", column {quote(n)}:" in line for line in quoting)]:
            remarks.append(
                f"some cells of {listing(lost)} fit no feature, and count as empty. Its log has "
                "them. If they are categories that no site may name, the answer differs from the "
                "pooled one."
            )
        if preparation.classes and (unnamed := shards[""].y < 0).any():
            self._warn(
                f"Left out {counted(int(unnamed.sum()), 'row')} of a class that no site named."
            )
            remarks.append(
                "rows of a class that no site may name are left out, so the answer differs from "
                "the pooled one."
            )
            shards[""] = Shard("", shards[""].X[~unnamed], shards[""].y[~unnamed])
        return shards

    def cells(self, preparation: Preparation, shard: Shard) -> Array:
        """The counts from which `small_cells` finds what is rare."""
        return cell_counts(preparation, shard)
