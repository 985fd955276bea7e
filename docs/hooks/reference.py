"""A MkDocs hook that writes the reference from the docstrings and from the command line.

mkdocstrings reads packages from their folders, and so cannot follow five folders that install under
one name. This imports them instead.
"""

import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer
from mkdocs.structure.files import File, Files

from fedroot._cli import _build

INDEX = "reference/python.md"
COMMANDS_MARK = "<!-- The commands follow. -->"
# Users never call these constructors, so their arguments are neither shown nor promised.
NOT_CONSTRUCTED = {"CheckedOperator", "Comparison", "Federation", "Fit", "Traits"}
NOT_CONSTRUCTED |= {"Loss", "Operator", "Resolvent"}
_MODULE_ROW = re.compile(r"^\| `(fedroot[.\w]*)` \|", re.MULTILINE)
_ARGUMENT = re.compile(r"^(\w+(?:, \w+)*): ", re.MULTILINE)


def modules() -> list[str]:
    """The public modules, as the reference's first page lists them."""
    return _MODULE_ROW.findall((Path(__file__).parents[1] / INDEX).read_text(encoding="utf-8"))


def on_config(config: Any) -> None:
    section = next(entry["Reference"] for entry in config.nav if "Reference" in entry)
    place = next(index for index, entry in enumerate(section) if entry == INDEX)
    section[place] = {"Python": [INDEX, *(f"reference/{name}.md" for name in modules())]}


def on_files(files: Files, config: Any) -> None:
    for name in modules():
        text = "\n\n".join(_module(name))
        files.append(File.generated(config, f"reference/{name}.md", content=text))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri == INDEX:
        return _MODULE_ROW.sub(r"| [`\1`](\1.md) |", markdown)
    if COMMANDS_MARK in markdown:
        commands = _command(typer.main.get_command(_build()), "fedroot")
        return markdown.replace(COMMANDS_MARK, "\n\n".join(commands))
    return markdown


def _module(name: str) -> Iterator[str]:
    module = importlib.import_module(name)
    yield from (f"# {name}", _prose(module))
    for member in module.__all__:
        value = getattr(module, member)
        yield from (f"## {member}", _signature(member, value), _prose(value))
        for method, function in vars(value).items() if isinstance(value, type) else ():
            is_property = isinstance(function, property)
            function = function.fget if is_property else getattr(function, "__func__", function)
            if not method.startswith("_") and inspect.isfunction(function) and function.__doc__:
                signature = "" if is_property else _signature(method, function)
                yield from (f"### {member}.{method}", signature, _prose(function))


def _signature(name: str, value: Any) -> str:
    """Names and defaults only. The types are for editors, and would crowd the page."""
    is_class = isinstance(value, type)
    if is_class and (issubclass(value, Exception) or name in NOT_CONSTRUCTED):
        return ""
    parameters = inspect.signature(value.__init__ if is_class else value).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
    line = f"{name}{inspect.Signature(bare)}"
    return f"```python\n{textwrap.fill(line, 88, subsequent_indent='    ')}\n```"


def _prose(value: Any) -> str:
    """A docstring as Markdown: its examples become code, and its "name: text" lines a list."""
    if not value.__doc__:
        raise ValueError(f"{value!r} is public, so it needs a docstring.")
    paragraphs = []
    for paragraph in inspect.cleandoc(value.__doc__).split("\n\n"):
        if paragraph.startswith(">>>"):
            paragraph = f"```pycon\n{paragraph}\n```"
        elif _ARGUMENT.match(paragraph):
            paragraph = _ARGUMENT.sub(r"- **\1**: ", _escaped(paragraph))
        elif not paragraph.startswith(" "):
            paragraph = _escaped(paragraph)
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


def _escaped(text: str) -> str:
    """Outside code spans, the signs of a formula are not Markdown's."""
    parts = text.split("`")
    parts[::2] = [re.sub(r"([*\[\]])", r"\\\1", part).replace("<", "&lt;") for part in parts[::2]]
    return "`".join(parts)


def _command(command: Any, name: str) -> Iterator[str]:
    shown = [p for p in command.params if not getattr(p, "hidden", False)]
    arguments = [p.human_readable_name for p in shown if p.param_type_name == "argument"]
    yield from (
        f"## {' '.join([name, *arguments])}",
        _escaped(inspect.cleandoc(command.help or "")),
    )
    if shown:
        yield "\n".join(["| option | default | meaning |", "|---|---|---|", *map(_option, shown)])
    for word, child in getattr(command, "commands", {}).items():
        if not child.hidden:
            yield from _command(child, f"{name} {word}")


def _option(option: Any) -> str:
    is_argument = option.param_type_name == "argument"
    name = option.human_readable_name if is_argument else " / ".join(option.opts)
    plain = isinstance(option.default, (str, int, float)) and not isinstance(option.default, bool)
    default = f"`{option.default}`" if plain and option.default != "" else ""
    meaning = _escaped(" ".join((option.help or "").split())).replace("|", "\\|")
    return f"| `{name}` | {'required' if option.required else default} | {meaning} |"
