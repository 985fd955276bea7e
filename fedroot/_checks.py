"""Checks of what users pass. Each returns the value, or raises an error that names it."""

import difflib
import functools
import inspect
import math
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any, TypeVar, cast

from fedroot._errors import InputError, UnknownArgumentError

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Other libraries' words for ours, where the spelling gives no hint.
_SYNONYMS = {
    "learning_rate": "lr",
    "step_size": "lr",
    "max_iter": "rounds",
    "maxiter": "rounds",
    "tolerance": "tol",
    "verbose": "progress",
    "random_state": "seed",
    "output_dir": "out",
    "clients": "operators",
    "lambda": "lam",
}


def number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    least: float | None = None,
    below: float | None = None,
    most: float | None = None,
) -> float:
    """A finite number within the given open (`above`, `below`) or closed bounds."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        real = float(value)
        if (
            (above is None or real > above)
            and (least is None or real >= least)
            and (below is None or real < below)
            and (most is None or real <= most)
        ):
            return real
    bounds = {"above": above, "at least": least, "below": below, "at most": most}
    wanted = " and ".join(
        f"{word} {bound:g}" for word, bound in bounds.items() if bound is not None
    )
    raise InputError(f"{name} must be a finite number {wanted}".rstrip() + f", not {value!r}.")


def optional(name: str, value: Any, **bounds: float) -> float | None:
    """As `number`, but None stands for a value to be chosen later."""
    return None if value is None else number(name, value, **bounds)


def whole(name: str, value: Any, *, least: int) -> int:
    """A whole number of at least `least`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def flag(name: str, value: Any) -> bool:
    """True or False. Text is refused, since "false" would count as true."""
    if isinstance(value, str) or value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence, after a space, that offers the nearest known name. Empty if none is near."""
    known, word = list(known), name.lower()
    close = [each for each in known if each == _SYNONYMS.get(word)]
    close += difflib.get_close_matches(word, known, n=1)
    close += [each for each in known if each in word.split("_") or word in each.split("_")]
    return f" Did you mean {close[0]}?" if close else ""


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones, with the nearest of them."""
    known = list(known)
    hint = did_you_mean(name, known)
    choices = f"Choose from {', '.join(known)}." if known else "There are none to set."
    return InputError(f"Unknown {kind} {name!r}.{hint} {choices}")


def keywords(owner: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a keyword argument that the function or class `owner` does not take."""
    known = list(known)
    for name in given:
        if name not in known:
            raise UnknownArgumentError(str(unknown(f"{owner} argument", name, known)))


def known_arguments(function: _Function) -> _Function:
    """Make a function answer an unknown keyword with the nearest one that it takes."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*positional: Any, **given: Any) -> Any:
        keywords(function.__name__, given, known)
        return function(*positional, **given)

    return cast(_Function, checked)
