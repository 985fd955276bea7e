"""What a site can find out alone, with no server: whether it is ready, and what it would send."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot.clients._site.formula_source import open_source
from fedroot.clients._site.policy import FILE, Policy
from fedroot.clients._site.source import TableSource, offered, site_name
from fedroot.data import (
    DataSpec,
    LocalPanel,
    Sheet,
    agree_on_formula,
    agree_with,
    fold,
    listing,
    read_file,
)


def check_site(folder: Path) -> list[str]:
    """Notices for the operator of a site that starts. A bad policy or data file is an error."""
    policy, files = Policy.read(folder), offered(folder)
    notices = []
    if not (folder / FILE).exists():
        notices.append(
            f"This site has no {FILE}, so it refuses nothing. See `fedroot deploy policy`."
        )
    if policy.packages and not policy.withheld_columns:
        return notices  # Its data need not be a table.
    check_columns(policy, folder, list(files.values()))
    for file in files.values():
        with suppress(InputError):  # A run may read the file with options under which it fits.
            notices += _personal(file, policy)
    return notices


def check_columns(policy: Policy, folder: Path, files: list[Path]) -> None:
    """Refuse a file that cannot be read, and a withheld name that no file has, which is a slip."""
    tables = [
        table for file in files if isinstance(table := read_file(file, (), None, None), Sheet)
    ]
    known = {fold(name) for table in tables for name in table.names}
    if files and (absent := [name for name in policy.withheld_columns if fold(name) not in known]):
        raise InputError(
            f"{folder / FILE} withholds {listing(absent)}, but the site's data has no such column. "
            "Correct the name, or take it out."
        )


def _personal(file: Path, policy: Policy) -> Iterator[str]:
    source = TableSource(file, DataSpec(""), policy, policy.require_masking, lambda line: None)
    return (f"Warning: {file.name}: {line}" for line in source.personal)


@dataclass(frozen=True)
class Preview:
    """The site's replies in the agreement, each with its request's name, if it were the only site.

    `warnings` are for the operator, and do not leave.
    """

    replies: list[tuple[str, dict[str, Any]]]
    warnings: list[str]
    stopped: str  # Why the agreement would end there, if it would.


class _Recorder(LocalPanel):
    def __init__(self, subject: Any) -> None:
        super().__init__({"this site": subject})
        self.replies: list[tuple[str, dict[str, Any]]] = []

    def each(self, question: Any) -> dict[str, Any]:
        said = super().each(question)
        self.replies.append((_name(question), {"words": said["this site"]}))
        return said

    def total(self, question: Any) -> Any:
        reply = super().total(question)
        self.replies.append((_name(question), {k: _plain(v) for k, v in vars(reply).items()}))
        return reply


def _name(question: Any) -> str:
    return f"{question.verb} ({question.step})" if hasattr(question, "step") else question.verb


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return np.asarray(value).tolist()


def preview(folder: Path, file: Path, spec: DataSpec, policy: Policy, masked: bool) -> Preview:
    """Go through the agreement with the code that serves a run, and keep what would leave."""
    warnings: list[str] = []
    source = open_source(file, spec, site_name(folder), policy, masked, warnings.append)
    panel, stopped = _Recorder(source.subject), ""
    try:
        (agree_with if spec.formula is None else agree_on_formula)(panel, spec)
    except InputError as error:
        stopped = str(error)
    return Preview(panel.replies, warnings, stopped)
