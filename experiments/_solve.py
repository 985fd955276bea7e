"""`fedroot.solve`: the server's `solve`, and then the report on the folder that it wrote."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec

from fedroot import server
from fedroot.server import Result

_Arguments = ParamSpec("_Arguments")


def _reporting(run: Callable[_Arguments, Result]) -> Callable[_Arguments, Result]:
    @functools.wraps(run)
    def solve(*positional: _Arguments.args, **keywords: _Arguments.kwargs) -> Result:
        result = run(*positional, **keywords)
        out: Any = keywords.get("out")
        if out is not None:
            from fedroot.experiments._report import report_folder, write_report

            with server.gentle_interrupt():  # A late Ctrl-C must not cost the result.
                write_report(report_folder(Path(out).expanduser()))
        return result

    solve.__module__ = "fedroot"
    return solve


solve = _reporting(server.solve)
