"""A model formula: its target, its terms, and the columns that it reads.

formulaic expands the algebra of terms (`a*b`, `a/b`, `(a + b)^2`, `- 1`). It would also run each
term as Python, so it sees only stand-ins for them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fedroot._errors import InputError
from fedroot.data._formula.expressions import TOKEN, Node, check_length, column, parse_expression
from fedroot.data._formula.functions import bind, calls_in, highest_moment, reference_of, unfit
from fedroot.data._formula.values import Unfit
from fedroot.data._text import quote

_MOST_TERMS = 20_000
_EXAMPLE = 'as in "y ~ age + sex"'
Term = tuple[Node, ...]  # The variables that are multiplied.


@dataclass(frozen=True)
class Formula:
    """What --formula, --where and --weights say. In `Surv(…)` the event is the target."""

    target: Node
    time: Node | None
    terms: tuple[Term, ...]
    intercept: bool
    offsets: tuple[Node, ...]
    strata: tuple[Node, ...]
    where: Node | None
    weights: Node | None
    has_dot: bool  # Whether it has a `.` for all other columns.

    @classmethod
    def parse(
        cls,
        text: str,
        where: str | None = None,
        weights: str | None = None,
        others: Sequence[str] = (),
    ) -> "Formula":
        """Check all that can be checked without rows. A `.` stands for the columns `others`."""
        check_length(text, "--formula")
        signs = [token for token in TOKEN.finditer(text) if token[0] == "~"]
        if not signs or not text[: signs[0].start()].strip() or not text[signs[0].end() :].strip():
            raise InputError(f"--formula needs a target, a ~ and terms, {_EXAMPLE}.")
        target, time = _response(parse_expression(text[: signs[0].start()], "--formula"))
        algebra, variables, has_dot = _with_stand_ins(text[signs[0].end() :], others)
        expanded = _expand(algebra, variables)
        special: dict[str, list[Node]] = {"offset": [], "strata": []}
        for term in expanded:
            for node in (node for node in term if node.calls(*special)):
                if len(term) > 1:
                    raise InputError(f"--formula: {node.value}() cannot be part of an interaction.")
                if (
                    node.keywords
                    or not node.arguments
                    or (node.calls("offset") and node.arguments[1:])
                ):
                    raise InputError(f"--formula: {quote(node.label)} has the wrong arguments.")
                special[node.value] += node.arguments
        if special["strata"] and time is None:
            raise InputError("--formula: strata() belongs to a Cox model, Surv(time, event) ~ ….")
        formula = cls(
            target,
            time,
            tuple(term for term in expanded if term and not term[0].calls(*special)),
            () in expanded and time is None,
            tuple(special["offset"]),
            tuple(special["strata"]),
            None if where is None else parse_expression(where, "--where"),
            None if weights is None else parse_expression(weights, "--weights"),
            has_dot,
        )
        formula._check()
        return formula

    @cached_property
    def variables(self) -> list[Node]:
        """What the terms are made of."""
        return list(dict.fromkeys(node for term in self.terms for node in term))

    @property
    def predictors(self) -> list[Node]:
        """What a prediction needs."""
        return [*self.variables, *self.offsets]

    @property
    def used(self) -> list[Node]:
        """What a row must have to be fitted."""
        nodes = [self.target, self.time, self.weights, *self.strata, *self.predictors]
        return list(dict.fromkeys(node for node in nodes if node))

    @property
    def columns(self) -> list[str]:
        """Every column that is read."""
        return columns_in([*self.used, *filter(None, [self.where])])

    @cached_property
    def pooled(self) -> dict[str, tuple[Node, int]]:
        """The calls that need pooled moments, by label: of what, and up to which power."""
        calls = (call for node in self.used for call in calls_in(node))
        return {c.label: (bind(c)[1][0], power) for c in calls if (power := highest_moment(c))}

    def _check(self) -> None:
        for node in filter(None, [*self.used, self.where]):
            try:
                for call in calls_in(node):
                    inner = calls_in(call)[1:]
                    if highest_moment(call) and node is self.where:
                        raise Unfit("cannot use a mean or a spread to pick rows")
                    if highest_moment(call) and any(map(highest_moment, inner)):
                        raise Unfit("has one pooled transform inside another")
                    if reference_of(call) is not None and call is not node:
                        raise Unfit("names a reference level that would have no effect")
            except Unfit as error:
                raise unfit(node, error) from None
            if not columns_in([node]):
                raise InputError(f"{quote(node.label)} names no column.")
        if (self.target,) in self.terms:
            raise InputError(f"--formula has its target {quote(self.target.label)} as a term too.")
        if not (self.terms or self.intercept or self.has_dot):
            raise InputError(f"--formula has no term to estimate. Add one, {_EXAMPLE}.")


def columns_in(nodes: Sequence[Node]) -> list[str]:
    found = (inner for node in nodes for inner in calls_in(node))
    return list(dict.fromkeys(node.value for node in found if node.kind == "column"))


def _response(node: Node) -> tuple[Node, Node | None]:
    """The target, and the time if there is one."""
    if node.calls("+", "c", "cbind"):
        raise InputError("--formula takes one target. For a sum of columns, write I(a + b).")
    if not node.calls("Surv"):
        return node, None
    given = dict(node.keywords)
    free = [name for name in ("time", "event") if name not in given]
    if len(node.arguments) != len(free) or len(given) + len(free) != 2:
        raise InputError(
            "--formula: Surv takes a time and an event, as in Surv(time, status). "
            "Delayed entry and interval censoring are not supported."
        )
    given |= zip(free, node.arguments, strict=True)
    return given["event"], given["time"]


def _with_stand_ins(text: str, others: Sequence[str]) -> tuple[str, list[Node], bool]:
    """The right-hand side with v0, v1, … for its variables, those, and whether it has a dot."""
    variables: dict[Node, str] = {}
    pieces: list[str] = []
    tokens, has_dot = list(TOKEN.finditer(text)), False

    def stand_in(node: Node) -> str:
        return variables.setdefault(node, f"v{len(variables)}")

    while tokens:
        token = tokens.pop(0)
        if token.lastgroup in ("name", "quoted"):
            end, depth = token.end(), 0
            while tokens and (depth or (tokens[0][0] == "(" and end == token.end())):
                inner = tokens.pop(0)
                end, depth = inner.end(), depth + (inner[0] == "(") - (inner[0] == ")")
            pieces.append(stand_in(parse_expression(text[token.start() : end], "--formula")))
        elif token[0] == ".":
            has_dot = True
            # Until a file's columns are known, one stands for them all.
            pieces.append(f"({' + '.join(map(stand_in, map(column, others or ['.'])))})")
        elif token[0] == "|":
            raise InputError(
                "--formula: random effects such as (1 | site) are not supported. "
                "Add the site as a term, or use --std-errors cluster."
            )
        elif token[0].isdecimal() or token[0] in (
            "+",
            "-",
            "*",
            "/",
            ":",
            "^",
            "**",
            "%in%",
            *"()",
        ):
            pieces.append(token[0])
        else:
            raise InputError(
                f"--formula: cannot read {quote(text[token.start() :].strip())}. Put arithmetic "
                "and comparisons inside I(…), and an unusual column name in `backticks`."
            )
    return " ".join(pieces), list(variables), has_dot


def _expand(algebra: str, variables: list[Node]) -> list[Term]:
    """The terms, main effects first. The intercept is the empty one."""
    import formulaic
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    try:
        _most_terms(DefaultFormulaParser().get_ast(algebra), variables)
        terms: Any = formulaic.Formula(algebra)
        names = [[factor.expr for factor in term.factors] for term in terms]
    except InputError:
        raise
    except (FormulaicError, ValueError, TypeError, IndexError, RecursionError):
        raise InputError(
            "--formula: cannot read its terms. Look for a missing or doubled operator or bracket, "
            "and put arithmetic inside I(…)."
        ) from None
    if any(name[0] != "v" and term != ["1"] for term in names for name in term):
        raise InputError("--formula: a number cannot multiply a term. Write I(2 * x).")
    found = [tuple(variables[int(name[1:])] for name in term if name != "1") for term in names]
    return [term for term in found if column(".") not in term]


def _most_terms(tree: Any, variables: list[Node]) -> int:
    """A bound on the terms that an expansion goes through, found before it is tried."""
    if not hasattr(tree, "args"):
        return 1
    sizes, symbol = [_most_terms(part, variables) for part in tree.args], tree.operator.symbol
    if symbol in ("**", "^"):
        if not hasattr(base := tree.args[0], "args") and str(base) != "1":
            name = variables[int(str(base)[1:])].label
            if name != ".":
                raise InputError(
                    f"--formula: a power of the term {name} is {name} again. "
                    f"For its square, write I({name}^2)."
                )
        size = max(sizes[0], 2) ** min(int(str(tree.args[1])), 20)
    else:
        size = sum(sizes) + (symbol not in ("+", "-")) * (
            sizes[0] * sizes[-1] - 2 * (symbol == ":")
        )
    if size > _MOST_TERMS:
        raise InputError(f"--formula expands to more than {_MOST_TERMS:,} terms. Use fewer.")
    return size
