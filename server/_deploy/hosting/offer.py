"""The data that a site offers: one file, or several under names."""

import json
import re
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from fedroot import clients
from fedroot._errors import InputError
from fedroot.server._deploy.hosting.folders import FORMAT, SiteFolder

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
        folder.update(data=stored, **({} if "" in offer else {"format": FORMAT}))
    return offer


def notices(folder: SiteFolder) -> list[str]:
    """Check the site's policy and data, and return what its operator should know.

    Another process reads the data, so that this one stays small for as long as the site runs.
    """
    command = [sys.executable, "-Pm", __name__, str(folder.path)]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise InputError(done.stderr.strip() or "The site's data could not be checked.")
    return json.loads(done.stdout)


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
    if path.is_dir():  # A package may read a folder. Without one, `notices` refuses it.
        return
    if not path.is_file():
        raise InputError(f"{path} is not a file. Give this site's data file with --data FILE.")
    try:
        with open(path, "rb") as file:
            empty = not file.read(1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if empty:
        raise InputError(f"{path} is empty. Give this site's data file with --data FILE.")


if __name__ == "__main__":
    try:
        print(json.dumps(clients.check_site(Path(sys.argv[1]))))
    except InputError as error:
        sys.exit(str(error))
