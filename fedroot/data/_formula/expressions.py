"""Reading an expression such as `log(dose + 1)` or `age >= 18 & sex == "F"` into a tree.

An expression travels to the sites, so it is data. Python's parser finds its structure, but nothing
is ever compiled or run: the tree holds only columns, literals, operators and the names of
functions, and `functions.evaluate` looks each of those up in a fixed table.
"""

import ast
import re
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from fedroot._errors import InputError
from fedroot.data._text import quote

_LONGEST, _DEEPEST = 20_000, 60

TOKEN = re.compile(
    r"""(?P<text>"[^"]*"|'[^']*')
      | (?P<quoted>`[^`]+`)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
      | (?P<name>[^\W\d][\w.]*)
      | (?P<sign>%in%|%%|%/%|\*\*|//|&&|\|\||[<>=!]=|\S)""",
    re.VERBOSE,
)
# R's signs, in Python's words. Those have R's precedence, so `a > 1 & b > 2` needs no brackets.
_SIGNS = {"^": "**", "%%": "%", "%/%": "//", "%in%": "in", "!": "not", "~": "not"}
_SIGNS |= {"&": "and", "&&": "and", "|": "or", "||": "or"}
_WORDS = {"TRUE": "True", "FALSE": "False", "Inf": "1e999"} | {
    word: word for word in ("True", "False", "and", "or", "not", "in")
}
_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Mod: "%",
    ast.FloorDiv: "//",
    ast.And: "and",
    ast.Or: "or",
    ast.Not: "not",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.In: "in",
    ast.NotIn: "not in",
    ast.USub: "negative",
    ast.UAdd: "I",
}


@dataclass(frozen=True)
class Node:
    """A column's name, a literal, or a call of a function or an operator."""

    kind: Literal["column", "literal", "call"]
    value: Any
    arguments: tuple["Node", ...] = ()
    keywords: tuple[tuple[str, "Node"], ...] = ()
    label: str = field(default="", compare=False)  # As a table of coefficients shows it.

    def calls(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions


def column(name: str) -> Node:
    return Node("column", name, label=name)


def check_length(text: str, option: str) -> None:
    if not text.strip():
        raise InputError(f"{option} is empty.")
    if len(text) > _LONGEST:
        raise InputError(f"{option} is longer than {_LONGEST:,} characters.")


def parse_expression(text: str, option: str) -> Node:
    """The tree of an expression in R's or Python's notation. `option` names it in errors."""
    check_length(text, option)
    try:
        reader = _Reader(text.strip(), option)
        return reader.node(ast.parse(reader.source, mode="eval").body, 0)
    except InputError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        hint = "Check its brackets and quotes, and put an unusual column name in `backticks`."
        if re.search(r"^[^(]*[^<>=!]=[^=]", text):
            hint = "To compare, write == in place of =."
        raise InputError(f"{option}: cannot read {quote(text.strip())}. {hint}") from None


class _Reader:
    """Hides names and texts behind v0, v1, …, so that Python's parser sees none of them."""

    def __init__(self, text: str, option: str) -> None:
        self._text, self._option = text, option
        self._hidden: list[str] = []
        self.source = " ".join(map(self._translate, TOKEN.finditer(text)))

    def _translate(self, token: re.Match[str]) -> str:
        word = token[0]
        if token.lastgroup == "number":
            return str(int(word)) if word.isdecimal() else word
        if token.lastgroup == "sign":
            if word in "\"'`#\\" or word.isalnum() or not word.isascii():
                raise SyntaxError(word)
            return _SIGNS.get(word, word)
        if word in _WORDS:
            return _WORDS[word]
        self._hidden.append(word)
        return f"v{len(self._hidden) - 1}"

    def _reveal(self, source: str) -> str:
        return re.sub(r"\bv(\d+)\b", lambda hidden: self._hidden[int(hidden[1])], source)

    def node(self, tree: ast.expr, depth: int) -> Node:
        if depth > _DEEPEST:
            raise InputError(f"{self._option} is nested more than {_DEEPEST} levels deep.")
        label = self._reveal(ast.unparse(tree).replace("1e309", "Inf"))

        def call(function: str, *children: ast.expr) -> Node:
            arguments = tuple(self.node(child, depth + 1) for child in children)
            return Node("call", function, arguments, label=label)

        match tree:
            case ast.Constant(value=bool() | int() | float() as value):
                number = value if isinstance(value, bool) else float(str(value))
                return Node("literal", number, label=label)
            case ast.Name() if label[0] in "\"'":
                return Node("literal", label[1:-1], label=label)
            case ast.Name():
                return column(label.strip("`"))
            case ast.Call(func=ast.Name(id=name), args=[only]) if self._reveal(name) == "Q":
                return column(str(self.node(only, depth + 1).value))
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return call("c", *items)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return call(_OPERATORS[type(op)], operand)
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
                return call(_OPERATORS[type(op)], left, right)
            case ast.BoolOp(op=op, values=values):
                return call(_OPERATORS[type(op)], *values)
            case ast.Compare(left=left, ops=ops, comparators=rest):
                pairs = zip(ops, [left, *rest], rest, strict=False)
                tests = tuple(call(_OPERATORS[type(op)], a, b) for op, a, b in pairs)
                return tests[0] if len(tests) == 1 else Node("call", "and", tests, label=label)
            case ast.Call(func=ast.Name(id=name), args=args, keywords=named):
                keywords = {self._reveal(each.arg or ""): each.value for each in named}
                if "" not in keywords and len(keywords) == len(named):
                    function = re.sub(r"^(np|numpy)\.", "", self._reveal(name))
                    given = tuple((k, self.node(v, depth + 1)) for k, v in keywords.items())
                    return replace(call(function, *args), keywords=given)
        raise InputError(
            f"{self._option}: {quote(label)} is not allowed. An expression may hold only columns, "
            "numbers, quoted words, operators and the listed functions."
        )
