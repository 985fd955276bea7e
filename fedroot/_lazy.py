"""Front doors that import a module only when one of its names is asked for.

A package lists what it offers under `if TYPE_CHECKING:` in its `__init__`, where type checkers
and import-linter read it, and ends with `__getattr__ = front_door(__name__)`. The library
lazy-loader does the same from a stub file, which Flower's app bundles would leave out.
"""

import ast
import importlib
import inspect
import sys
from collections.abc import Callable
from functools import cache
from typing import Any


def front_door(package: str) -> Callable[[str], Any]:
    """The `__getattr__` of a package, which serves the names that its `__init__` lists."""

    def find(name: str) -> Any:
        if name.startswith("__") or name not in (homes := _homes(package)):
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module, original = homes[name]
        if module == package:
            return importlib.import_module(f"{package}.{original}")
        return getattr(importlib.import_module(module), original)

    return find


@cache
def _homes(package: str) -> dict[str, tuple[str, str]]:
    """For each listed name, the module that defines it and its name there."""
    tree = ast.parse(inspect.getsource(sys.modules[package]))
    listed = [line for block in tree.body if isinstance(block, ast.If) for line in block.body]
    return {
        alias.asname or alias.name: (line.module, alias.name)
        for line in listed
        if isinstance(line, ast.ImportFrom) and line.module
        for alias in line.names
    }
