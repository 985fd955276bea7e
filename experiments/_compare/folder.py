"""A comparison's folder: what may be written there, and what is replaced."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from fedroot._errors import InputError
from fedroot.experiments._report import compared_runs, run_path
from fedroot.server import REPORT_FILES, RunFolder


def check_free(folder: Path, strategies: Iterable[str], seeds: range, overwrite: bool) -> None:
    """Refuse to write over anything unasked, or to mix this comparison with an earlier one."""
    if compared_runs(folder) and not overwrite:
        raise InputError(
            f"{folder} already holds a comparison. Choose another --out, or pass --resume to go "
            "on with it or --overwrite to replace it."
        )
    RunFolder(folder).check_free(overwrite, _own_files(folder))
    for name in strategies:
        for seed in seeds:
            RunFolder(run_path(folder, name, seed, seeds[0])).check_free(overwrite)


def clear(folder: Path) -> None:
    """Delete an earlier comparison's files, and the folders that this leaves empty."""
    earlier = [path for paths in compared_runs(folder).values() for path in paths]
    with ExitStack() as stack:
        for path in earlier:
            stack.enter_context(RunFolder(path).locked())
        for path in earlier:
            RunFolder(path).clear()
    for path in reversed(earlier):
        with suppress(OSError):
            path.rmdir()
    RunFolder(folder).clear(_own_files(folder))


def _own_files(folder: Path) -> Sequence[str] | None:
    """What a comparison replaces in its folder: a single run, if there is one, or the report."""
    if not (folder / "run.json").exists():
        return REPORT_FILES
    RunFolder(folder).read_record()  # Refuses some other program's run.json.
    return None
