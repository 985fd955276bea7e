"""A user's `evaluate` and `callback`, as a run calls them."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot._types import Array
from fedroot.server._run.buffers import show
from fedroot.server._run.loop import OWN_COLUMNS, Evaluator, Observer, Run
from fedroot.server._run.scoring import Scores


def evaluator(evaluate: Callable[..., Any]) -> Evaluator:
    """From `evaluate(x)`, which returns a number for each of its columns."""
    call = _caller("evaluate", evaluate, "x")

    def columns(run: Run, x: Array) -> Scores:
        scores = call(run, x)
        if scores is not None and not isinstance(scores, Mapping):
            raise InputError(
                "evaluate must return a dict of numbers, such as {'accuracy': 0.9}, "
                f"not a {type(scores).__name__}."
            )
        return {_column(name): _number(name, value) for name, value in (scores or {}).items()}

    return columns


def observer(callback: Callable[..., object], **labels: Any) -> Observer:
    """From `callback(row, x)`. The `labels` are added to its row."""
    call = _caller("callback", callback, "row", "x")
    return lambda run: call(run, run.history[-1] | labels, run.x)


def _caller(name: str, function: Callable[..., Any], *arguments: str) -> Callable[..., Any]:
    """Calls the function with a copy of x, its last argument, which has the clients' `buffers`.

    A function with a parameter of that name gets them there too.
    """
    wrong = InputError(f"{name} must be a callable ({', '.join(arguments)}), not {function!r}.")
    if not callable(function):
        raise wrong
    wanted: dict[str, None] = {}
    try:
        with suppress(ValueError):  # Some built-in functions have no signature.
            signature = inspect.signature(function)
            wanted = {"buffers": None} if "buffers" in signature.parameters else {}
            signature.bind(*arguments, **wanted)
    except TypeError:
        raise wrong from None

    def call(run: Run, *values: Any) -> Any:
        *first, x = values
        try:
            bound = partial(function, *first, **{key: run.buffers() for key in wanted})
            return show(x, run.buffers, bound) if run.driver.traits.buffers else bound(x.copy())
        except StopIteration:
            run.stop(f"`{name}` raised StopIteration")
        except KeyboardInterrupt:  # The round is whole, so the run can be kept in full.
            run.stop("", "interrupted")
        return None

    return call


def _column(name: Any) -> str:
    if not isinstance(name, str) or not name or not name.isprintable():
        raise InputError(f"evaluate's keys must be names of columns, on one line, not {name!r}.")
    if name in OWN_COLUMNS:
        raise InputError(
            f"evaluate returned {name!r}, which is one of the history's own columns. "
            f"Call it {f'test_{name}'!r}, for example."
        )
    return name


def _number(name: str, value: Any) -> float:
    if value is None:
        return np.nan
    if not isinstance(value, (str, bytes)):
        with suppress(TypeError, ValueError, RuntimeError):
            return float(value.item() if hasattr(value, "item") else value)
    raise InputError(f"evaluate's {name!r} must be one number, not {value!r}.")
