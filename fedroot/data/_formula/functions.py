"""Everything that an expression may call. Nothing outside this table can run at a site.

A function's positional-only parameters get the values of expressions. The others are options,
which must be literals.
"""

import difflib
import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from fedroot._errors import InputError
from fedroot._types import Array
from fedroot.data._formula import bases
from fedroot.data._formula.expressions import Node
from fedroot.data._formula.values import (
    Categories,
    Numbers,
    Unfit,
    Value,
    categories,
    either,
    logical,
    numbers,
    numeric_levels,
    same,
    spell,
    truths,
)
from fedroot.data._rows import Words
from fedroot.data._text import fold, quote

_HIGHEST_DEGREE = 8
# These would need the pooled rows in order, which no sum gives.
_NEED_ORDER = ("median", "quantile", "rank", "min", "max", "range", "IQR", "lag", "cr", "cc", "cs")
# Other names of options, in R and in Python's formula libraries.
_SYNONYMS = dict.fromkeys(("reference", "contrasts"), "ref") | {"Boundary.knots": "Boundary_knots"}
_SAMPLES = {
    "ref": "'placebo'",
    "breaks": "c(0, 50, Inf)",
    "degree": "3",
    "knots": "c(50, 65)",
    "Boundary_knots": "c(20, 90)",
    "digits": "1",
}
# The count of all sites' rows, their mean, and their sums of (x − mean)^k from k = 2.
Moments = Sequence[float]


def _unary(function: Callable[[Array], Array]) -> Callable[..., Value]:
    return lambda x, /: Numbers(function(numbers(x)))


def _binary(function: Callable[[Array, Array], Array]) -> Callable[..., Value]:
    def apply(a: Value, b: Value, /) -> Value:
        return Numbers(
            np.where(a.missing() | b.missing(), np.nan, function(numbers(a), numbers(b)))
        )

    return apply


def _ordering(test: Callable[[Array, Array], Any]) -> Callable[..., Value]:
    def compare(a: Value, b: Value, /) -> Value:
        sides = [numeric_levels(v) if isinstance(v, Categories) else numbers(v) for v in (a, b)]
        gaps = a.missing() | b.missing()
        if np.isnan(sides[0] + sides[1])[~gaps].any():
            raise Unfit("puts words in order. Use == or %in% for categories")
        return logical(test(*sides), gaps)

    return compare


def _equal(a: Value, b: Value, /) -> Numbers:
    return logical(same(a, b), a.missing() | b.missing())


def _not(x: Value, /) -> Numbers:
    return Numbers(1 - truths(x), logical=True)


def _any(*conditions: Value) -> Numbers:
    """True if one is true, even where another is missing."""
    table = np.array([truths(condition) for condition in conditions])
    found = (table == 1).any(axis=0)
    return logical(found, ~found & np.isnan(table).any(axis=0))


def _among(x: Value, /, choices: Any) -> Numbers:
    rows = len(x.missing())
    found = (same(x, constant(choice, rows)) for choice in _listed(choices))
    return logical(reduce(np.logical_or, found, np.zeros(rows, dtype=bool)), x.missing())


def _if_else(condition: Value, yes: Value, no: Value, /) -> Value:
    test = truths(condition)
    if isinstance(yes, Numbers) and isinstance(no, Numbers):
        chosen = np.where(test == 1, numbers(yes), np.where(test == 0, numbers(no), np.nan))
        return Numbers(chosen, yes.logical and no.logical)
    words = either(test == 1, categories(yes), categories(no)).words
    return Categories(Words(np.where(np.isnan(test), -1, words.codes), words.spellings))


def _log(x: Value, /, base: float = np.e) -> Value:
    return Numbers(np.log(numbers(x)) / np.log(base))


def _as_number(x: Value, /) -> Value:
    return Numbers(numeric_levels(x) if isinstance(x, Categories) else x.values)


def _factor(x: Value, /, ref: Any = None, levels: Any = None, base: Any = None) -> Value:
    """`reference_of` reads the reference level. Rows outside the `levels` count as missing."""
    own = categories(x)
    if levels is None:
        return own
    names = list({fold(spell(level)): spell(level) for level in _listed(levels)}.values())
    return Categories(Words(own.positions(names), names), tuple(names))


def _cut(x: Value, /, breaks: Any, right: bool = True) -> Value:
    edges = [float(edge) for edge in _listed(breaks)]
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise Unfit("needs its breaks in rising order, as in cut(age, c(0, 50, 65, Inf))")
    form = "({},{}]" if right else "[{},{})"
    names = [form.format(spell(a), spell(b)) for a, b in pairwise(edges)]
    codes = np.searchsorted(edges, numbers(x), side="left" if right else "right") - 1
    return Categories(Words(np.where(codes < len(names), codes, -1), names), tuple(names))


def _degree(degree: float) -> int:
    if degree not in range(1, _HIGHEST_DEGREE + 1):
        raise Unfit(f"needs a whole degree from 1 to {_HIGHEST_DEGREE}")
    return int(degree)


def _poly(x: Value, /, degree: float = 1, raw: bool = False, *, pooled: Moments) -> Value:
    if raw or not pooled:
        return Numbers(numbers(x)[:, None] ** np.arange(1, _degree(degree) + 1))
    return Numbers(bases.orthogonal_polynomials(numbers(x), _degree(degree), pooled))


def _knots(df: Any, knots: Any, bounds: Any) -> tuple[list[float], list[float]]:
    if df is not None or bounds is None:
        raise Unfit(
            "would place its knots by the pooled rows' quantiles, which sums do not give. "
            "Name them, as in ns(age, knots = c(50, 65), Boundary.knots = c(20, 90))"
        )
    return [float(knot) for knot in _listed(knots)], [float(edge) for edge in _listed(bounds)]


def _bs(
    x: Value, /, df: Any = None, knots: Any = (), degree: float = 3, Boundary_knots: Any = None
) -> Value:
    return Numbers(bases.b_splines(numbers(x), *_knots(df, knots, Boundary_knots), _degree(degree)))


def _ns(x: Value, /, df: Any = None, knots: Any = (), Boundary_knots: Any = None) -> Value:
    return Numbers(bases.natural_splines(numbers(x), *_knots(df, knots, Boundary_knots)))


def _from_moments(formula: Callable[..., Any], lost: int = 1) -> Callable[..., Value]:
    """A function of x, its pooled mean and its pooled standard deviation."""

    def apply(x: Value, /, *, pooled: Moments) -> Value:
        # Before the moments are known, only the missing rows matter.
        count, mean, squares = pooled or (2.0, 1.0, 1.0)
        values = numbers(x)
        return Numbers(formula(values, mean, np.sqrt(squares / max(count - lost, 1))) + 0 * values)

    return apply


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "I": lambda x, /: x,
    **dict.fromkeys(("C", "factor", "as.factor", "relevel"), _factor),
    "cut": _cut,
    **dict.fromkeys(("ifelse", "where"), _if_else),
    "is.na": lambda x, /: logical(x.missing(), False),
    "as.numeric": _as_number,
    "log": _log,
    **{f.__name__: _unary(f) for f in (np.log2, np.log10, np.log1p, np.exp, np.expm1, np.sqrt)},
    **{f.__name__: _unary(f) for f in (np.sign, np.floor, np.ceil, np.sin, np.cos, np.tan)},
    "abs": _unary(np.abs),
    "ceiling": _unary(np.ceil),
    "round": lambda x, /, digits=0: Numbers(np.round(numbers(x), int(digits))),
    **dict.fromkeys(("pmin", "minimum"), _binary(np.minimum)),
    **dict.fromkeys(("pmax", "maximum"), _binary(np.maximum)),
    "mean": _from_moments(lambda x, mean, sd: mean),
    "sd": _from_moments(lambda x, mean, sd: sd),
    "center": _from_moments(lambda x, mean, sd: x - mean),
    "scale": _from_moments(lambda x, mean, sd: (x - mean) / sd),
    "standardize": _from_moments(lambda x, mean, sd: (x - mean) / sd, lost=0),
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
}
_OPERATORS: dict[str, Callable[..., Value]] = {
    "+": _binary(np.add),
    "-": _binary(np.subtract),
    "*": _binary(np.multiply),
    "/": _binary(np.divide),
    "//": _binary(np.floor_divide),
    "%": _binary(np.mod),
    "**": _binary(np.power),
    "negative": _unary(np.negative),
    "<": _ordering(np.less),
    "<=": _ordering(np.less_equal),
    "==": _equal,
    ">": _ordering(np.greater),
    ">=": _ordering(np.greater_equal),
    "in": _among,
    "!=": lambda a, b, /: _not(_equal(a, b)),
    "not in": lambda x, /, choices: _not(_among(x, choices)),
    "not": _not,
    "or": _any,
    "and": lambda *conditions: _not(_any(*map(_not, conditions))),
}


def constant(value: str | float | bool, rows: int) -> Value:
    if isinstance(value, str):
        return Categories(Words(np.zeros(rows, dtype=int), [value]))
    return Numbers(np.full(rows, float(value)), logical=isinstance(value, bool))


def _listed(option: Any) -> Sequence[Any]:
    return option if isinstance(option, tuple) else (option,)


def _literal(node: Node) -> Any:
    """An option's value: a number, a word, or a list of them. `Treatment("a")` is "a"."""
    children = [*node.arguments, *(child for _, child in node.keywords)]
    if node.kind == "literal":
        return node.value
    if node.calls("c"):
        return tuple(item for child in children for item in _listed(_literal(child)))
    if node.calls("Treatment", "contr.treatment") and len(children) < 2:
        return _literal(children[0]) if children else None
    if node.kind == "column" and node.value in ("Treatment", "contr.treatment"):
        return None
    if node.calls("negative") and isinstance(number := _literal(children[0]), float):
        return -number
    if node.label.partition("(")[0] in ("Sum", "Helmert", "Poly", "Diff") or "contr." in node.label:
        raise Unfit("asks for a coding other than against a reference level, which is the only one")
    raise Unfit(f"needs a number, a quoted word or a list c(…) in place of {quote(node.label)}")


def bind(node: Node) -> tuple[Callable[..., Value], list[Node], dict[str, Any]]:
    """A call's function, the expressions that it takes, and its options."""
    name = node.value
    if name in _NEED_ORDER:
        raise Unfit(
            "would need all sites' rows in order, and one site's would give another model. "
            "Write the number itself, or use mean(), sd(), poly() or ns() with named knots"
        )
    if (function := FUNCTIONS.get(name) or _OPERATORS.get(name)) is None:
        close = difflib.get_close_matches(name, FUNCTIONS, n=1)
        advice = f"Did you mean {close[0]}" if close else f"There are {', '.join(FUNCTIONS)}"
        raise Unfit(f"calls {quote(name)}, which is not allowed here. {advice}{'?' * len(close)}")
    signature = inspect.signature(function)
    given: dict[str, Any] = {_SYNONYMS.get(key, key): child for key, child in node.keywords}
    try:
        hidden = {"pooled": None} if "pooled" in signature.parameters else {}
        bound = signature.bind(*node.arguments, **given, **hidden).arguments
    except TypeError:
        raise Unfit(
            f"has the wrong arguments. Write it as in {_example(name, signature)}"
        ) from None
    if len(given) < len(node.keywords):
        raise Unfit("has one option twice")
    inputs, options = list[Node](), {}
    for key, value in bound.items():
        kind = signature.parameters[key].kind
        if kind in (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.VAR_POSITIONAL):
            inputs += _listed(value)
        else:
            options[key] = None if key == "pooled" else _literal(value)
    return function, inputs, options


def _example(name: str, signature: inspect.Signature) -> str:
    """A call of the function that shows its arguments."""
    shown = (
        key if own.kind is own.POSITIONAL_ONLY else f"{key.replace('_', '.')} = {_SAMPLES[key]}"
        for key, own in signature.parameters.items()
        if own.kind is own.POSITIONAL_ONLY or key in _SAMPLES
    )
    return f"{name}({', '.join(shown)})"


def calls_in(node: Node) -> list[Node]:
    """The calls and columns that are evaluated for an expression, itself first."""
    inputs = bind(node)[1] if node.kind == "call" else []
    return [node, *(inner for each in inputs for inner in calls_in(each))]


def highest_moment(node: Node) -> int:
    """Up to which power the call needs pooled sums of its argument, or 0."""
    options = bind(node)[2] if node.kind == "call" else {}
    if "pooled" not in options or options.get("raw"):
        return 0
    return 2 * _degree(options.get("degree", 1))


def reference_of(node: Node) -> str | None:
    """The level that `C(x, "a")` or `relevel(x, ref = "a")` names."""
    options = bind(node)[2] if node.kind == "call" else {}
    if isinstance(reference := options.get("ref", options.get("base")), tuple):
        raise Unfit("needs one reference level. For their order, write levels = c(…)")
    return None if reference is None else spell(reference)


def evaluate(
    node: Node, columns: Mapping[str, Value], rows: int, pooled: Mapping[str, Moments]
) -> Value:
    """The expression's value. `pooled` has the moments for the calls that need them, by label."""
    if node.kind == "column":
        return columns[node.value]
    if node.kind == "literal":
        return constant(node.value, rows)
    try:
        function, inputs, options = bind(node)
        if "pooled" in options:
            options["pooled"] = pooled.get(node.label, ())
        values = [evaluate(each, columns, rows, pooled) for each in inputs]
        with np.errstate(all="ignore"):
            return function(*values, **options)
    except Unfit as error:
        raise unfit(node, error) from None
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise unfit(node, Unfit("has an option of the wrong kind")) from None


def unfit(node: Node, error: Unfit) -> InputError:
    return InputError(f"{quote(node.label)} {error}{'.' * (not str(error).endswith('?'))}")
