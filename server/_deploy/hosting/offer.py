"""The data that a site offers: one file, or several under names."""

import re
from collections.abc import Sequence
from pathlib import Path

from fedroot._errors import InputError
from fedroot.server._deploy.hosting.folders import SiteFolder

_NAMED = re.compile(r"(?P<name>[\w-]+)=(?P<path>.+)", re.DOTALL)


def choose_data(folder: SiteFolder, given: Sequence[str]) -> dict[str, str]:
    """Check and remember each `--data`, or take those of the last start.

    Returns the absolute paths by name. A single file may have the name "".
    """
    remembered = folder.settings().get("data")
    if given:
        offer = _parse(given)
    elif remembered:
        offer = remembered if isinstance(remembered, dict) else {"": remembered}
    else:
        raise InputError("A site needs its data. Give the file with --data FILE.")
    for path in offer.values():
        _check_readable(Path(path))
    if (stored := offer.get("", offer)) != remembered:
        folder.update(data=stored)
    return offer


def _parse(given: Sequence[str]) -> dict[str, str]:
    offer: dict[str, str] = {}
    for text in given:
        named = None if Path(text).exists() else _NAMED.fullmatch(text)
        name, path = (named["name"], named["path"]) if named else ("", text)
        if not name and len(given) > 1:
            raise InputError(
                f"Several data sets need a name each, and {text} has none. Write --data NAME=FILE."
            )
        if name in offer:
            raise InputError(f"Two data sets are named {name!r}. Give each its own name.")
        offer[name] = str(Path(path).expanduser().absolute())
    return offer


def _check_readable(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path} is not a file. Give this site's data file with --data FILE.")
    try:
        with open(path, "rb") as file:
            empty = not file.read(1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if empty:
        raise InputError(f"{path} is empty. Give this site's data file with --data FILE.")
