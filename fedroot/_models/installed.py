"""A user's own code, which a run names and each machine has installed. No code ever travels."""

import importlib
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any

from fedroot import _checks
from fedroot._errors import InputError
from fedroot._types import Operator, Resolvent


def installed_module(name: str) -> ModuleType:
    """The public module with this dotted name."""
    if not all(part.isidentifier() and not part.startswith("_") for part in name.split(".")):
        raise InputError(f"{name!r} is not the name of a public Python module.")
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise InputError(
            f"Cannot import {name}: {error}. Install it with pip, beside fedroot."
        ) from None


def installed_class(reference: str) -> Any:
    """The class that MODULE:CLASS names."""
    module, _, name = reference.partition(":")
    if not isinstance(found := getattr(installed_module(module), name, None), type):
        raise InputError(f"The module {module} has no class {name!r}.")
    return found


def installed_version(module: str) -> str:
    """The version of the package that holds a module, or "" if it states none."""
    package = module.partition(".")[0]
    with suppress(metadata.PackageNotFoundError):
        return metadata.version(package)
    return str(getattr(installed_module(package), "__version__", ""))


class InstalledProblem:
    """A module with `start()` and `operator(data, weight)`, and perhaps `rows` and `resolvent`."""

    def __init__(self, name: str) -> None:
        self.name, self._module = name, installed_module(name)
        for function, call in ("start", "start()"), ("operator", "operator(data, weight)"):
            if not callable(getattr(self._module, function, None)):
                raise InputError(f"The module {name} needs a function {call}.")
        self.resolvent: Resolvent | None = getattr(self._module, "resolvent", None)
        self.counts_rows = hasattr(self._module, "rows")

    def start(self) -> Any:
        """The point x0."""
        return self._module.start()

    def rows(self, data: Path) -> int:
        """What a site's weight is in proportion to. Without `rows`, all sites weigh the same."""
        if not self.counts_rows:
            return 1
        return _checks.whole(f"{self.name}.rows(data)", self._module.rows(data), least=1)

    def operator(self, data: Path, weight: float) -> Operator:
        """A site's G_i."""
        return self._module.operator(data, weight)
