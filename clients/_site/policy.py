"""A site's rules, which it keeps in `policy.toml` and which only its own process reads."""

import json
import math
import tomllib
from collections.abc import Sequence
from dataclasses import Field, asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from fedroot import _checks
from fedroot._errors import InputError
from fedroot._store import check_format, write_whole
from fedroot.data import counted, fold, listing

FILE = "policy.toml"
FORMAT = 1
_HEAD = """\
# The rules of this site. They hold from the next request on, also in a run that is under way.
# The server can neither read nor change this file.
"""


def _rule(default: Any, comment: str) -> Any:
    return field(default=default, metadata={"comment": comment})


@dataclass(frozen=True)
class Policy:
    """The defaults refuse nothing, and hold at a site that has no policy.toml."""

    require_masking: bool = _rule(
        False, "Refuse a run in which the server would see this site's own numbers."
    )
    allowed_columns: Sequence[str] = _rule(
        (), "If any columns are listed here, all others are withheld."
    )
    withheld_columns: Sequence[str] = _rule(
        (), "Of these columns only the names leave. No site can then use them in the model."
    )
    fewest_rows: int = _rule(1, "Refuse a run that would train on fewer of this site's rows.")
    fewest_per_category: int = _rule(
        1,
        "Name a category or a class only if so many of this site's rows have it.\n"
        "The site still uses those that other sites have named.",
    )
    most_categories: float = _rule(
        math.inf, "Withhold a column if the site would name more categories of it than this."
    )
    fewest_per_cell: int = _rule(
        1,
        "Refuse a model in which a category, a class or a term sets fewer rows apart than this.\n"
        "Under masking the rows of the site's whole group count, and otherwise its own.",
    )
    most_unknowns_per_row: float = _rule(
        math.inf, "Refuse a model with more unknowns than this for each row, counted likewise."
    )
    event_times: bool = _rule(
        True, "Let the times of events leave, as Cox's model with one shared baseline needs."
    )
    approve_runs: bool = _rule(False, "Take part in a run only after `fedroot deploy approve`.")
    approve_roster: bool = _rule(
        False, "Ask for that approval whenever the sites of a run, or their keys, have changed."
    )
    packages: Sequence[str] = _rule(
        (), "Installed Python packages whose operators and strategies a run may use here."
    )

    @classmethod
    def read(cls, folder: Path) -> "Policy":
        """The policy in a site's folder. A slip in it is an error, as it might let data leave."""
        path = folder / FILE
        try:
            given = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        except FileNotFoundError:
            if not path.is_symlink():
                return cls()
            raise InputError(f"{path} is a link to a file that is missing.") from None
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        except ValueError as error:
            raise InputError(f"{path} is not TOML in UTF-8: {error}.") from None
        if type(number := given.pop("format", None)) is not int:
            raise InputError(f"{path} must begin with the line: format = {FORMAT}")
        check_format(path, number, FORMAT)
        rules = {rule.name: rule for rule in fields(cls)}
        for name, value in given.items():
            if name not in rules:
                raise InputError(f"{path}: {_checks.unknown('rule', name, rules)}")
            if expected := _misfit(rules[name], value):
                raise InputError(f"{path}: {name} must be {expected}, not {value!r}.")
        return cls(**given)

    def to_toml(self) -> str:
        """The file, with a comment on each rule."""
        parts = [f"{_HEAD}format = {FORMAT}\n"]
        for rule in fields(self):
            comment = rule.metadata["comment"].replace("\n", "\n# ")
            value = json.dumps(getattr(self, rule.name), ensure_ascii=False)
            parts.append(f"# {comment}\n{rule.name} = {'inf' if value == 'Infinity' else value}\n")
        return "\n".join(parts)

    def data_rules(self) -> str:
        """The rules that rows were prepared under, as text by which a change is noticed."""
        others = ("approve_runs", "approve_roster")
        return json.dumps({k: v for k, v in asdict(self).items() if k not in others})

    def withholds(self, column: str) -> bool:
        key, allowed = fold(column), set(map(fold, self.allowed_columns))
        return key in map(fold, self.withheld_columns) or bool(allowed and key not in allowed)

    def check_rows(self, rows: int) -> None:
        # By default a site also takes part if a formula's filter leaves it no row.
        if self.fewest_rows > max(rows, 1):
            raise refusal("fewest_rows", f"It has fewer than {counted(self.fewest_rows, 'row')}")

    def check_model(self, rows: int, unknowns: int, small: Sequence[str], masked: bool) -> None:
        """Apply the rules on unknowns and cells to the site's rows, or to those of its group."""
        whose = "its group" if masked else "this site"
        remedy = "" if masked else ", or add --secure so that the rows of several sites count"
        if unknowns > self.most_unknowns_per_row * rows:
            cause = (
                f"The model has {counted(unknowns, 'unknown')}, which is more than "
                f"{self.most_unknowns_per_row:g} for each row of {whose}"
            )
            raise refusal("most_unknowns_per_row", cause, f"Use fewer columns{remedy}.")
        if small:
            cause = (
                f"Fewer than {self.fewest_per_cell} rows of {whose} stand apart in {listing(small)}"
            )
            raise refusal("fewest_per_cell", cause, f"Leave out or merge what is so rare{remedy}.")


STRICT = Policy(
    require_masking=True,
    fewest_rows=10,
    fewest_per_category=5,
    most_categories=40,
    fewest_per_cell=5,
    most_unknowns_per_row=0.33,
    event_times=False,
)


def refusal(rule: str, cause: str, remedy: str = "") -> InputError:
    """The error by which a site turns a run down under one of its rules."""
    return InputError(f"{cause}, and its policy forbids that ({rule}). {remedy}".strip())


def write_policy(folder: Path, secure: bool = False, packages: Sequence[str] = ()) -> None:
    """Give a new site a policy.toml, with strict values or with ones that refuse nothing."""
    policy = replace(STRICT if secure else Policy(), packages=packages)
    write_whole(folder / FILE, policy.to_toml().encode())


def _misfit(rule: Field[Any], value: Any) -> str:
    """What the rule's value should be, if this is not such a value."""
    if rule.type is bool:
        return "" if isinstance(value, bool) else "true or false"
    if rule.type is int:
        return "" if type(value) is int and value >= 1 else "a whole number from 1"
    if rule.type is float:
        return "" if type(value) in (int, float) and value > 0 else "a positive number or inf"
    sound = isinstance(value, list) and all(isinstance(name, str) and name for name in value)
    return "" if sound else 'a list of names in quotes, such as ["a", "b"]'
