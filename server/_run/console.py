"""Messages, live progress and Ctrl-C, in a terminal or a notebook. Text goes to standard error."""

import math
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_SECONDS_BETWEEN_LINES = 2.0


def printable(text: str) -> str:
    """The text with control characters spelled out, so that a file cannot steer the terminal."""
    return _CONTROL.sub(lambda match: repr(match.group())[1:-1], text)


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


@contextmanager
def progress(label: str, rounds: int) -> Iterator[Callable[..., None]]:
    """Yields a function that shows a history row: a bar on a terminal, else a line now and then."""
    import rich.console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

    console = rich.console.Console(stderr=True)
    live = console.is_terminal and not console.is_jupyter
    columns = (
        TextColumn("{task.description:<9}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TextColumn("{task.fields[note]}", markup=False),
    )
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty())
    with bar if live else nullcontext():
        task, due = bar.add_task(printable(label), total=rounds, note="starting"), 0.0
        last = "no residual yet"

        def show(row: dict[str, Any], more: str = "") -> None:
            nonlocal last, due
            note = last
            if not math.isnan(row["residual"]):
                note = f"residual {row['residual']:.2e}"
                last = f"last {note} in round {row['round']}"
            bar.update(task, completed=row["round"], note=note + more)
            if not live and (time.monotonic() >= due or row["round"] == rounds):
                say(f"{label}: round {row['round']}/{rounds}, {note}{more}")
                due = time.monotonic() + _SECONDS_BETWEEN_LINES

        yield show


@contextmanager
def gentle_interrupt() -> Iterator[Callable[[], bool]]:
    """Yields a function that tells whether Ctrl-C was pressed. A second Ctrl-C raises as usual.

    A program that handles the signal itself keeps its handler.
    """
    pressed, before = threading.Event(), signal.getsignal(signal.SIGINT)
    usual = before in (signal.default_int_handler, signal.SIG_DFL, signal.SIG_IGN)
    if not usual or threading.current_thread() is not threading.main_thread():
        yield pressed.is_set
        return

    def note(*_: object) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield pressed.is_set
    finally:
        signal.signal(signal.SIGINT, before)


@dataclass(frozen=True)
class Console:
    """Whoever waits for some runs: whether they pressed Ctrl-C, and what they are shown."""

    interrupted: Callable[[], bool] = lambda: False
    quiet: bool = False

    def say(self, text: str) -> None:
        if not self.quiet:
            say(text)

    def progress(self, label: str, rounds: int) -> AbstractContextManager[Callable[..., None]]:
        return nullcontext(lambda *_: None) if self.quiet else progress(label, rounds)

    @contextmanager
    def following(self, job: Any, label: str) -> Iterator[Any]:
        """Yields the job as one that shows its progress here, and that Ctrl-C interrupts."""
        with self.progress(label, job.options.rounds) as show:
            observers = [*job.observers, lambda run: show(run.history[-1])]
            yield replace(job, observers=observers, interrupted=self.interrupted)
