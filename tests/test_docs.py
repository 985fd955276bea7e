"""The docs' code runs, their commands parse, and their links lead somewhere."""

import doctest
import importlib
import re
import shlex

import pytest
import typer

from fedroot._cli import _build
from tests.conftest import ROOT

PAGES = [*sorted(ROOT.glob("[CR]*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
DOCUMENTED = [
    ".".join(("fedroot", *path.relative_to(ROOT).with_suffix("").parts))
    .replace("fedroot.fedroot", "fedroot")
    .removesuffix(".__init__")
    for folder in ("fedroot", "clients", "strategies", "server", "experiments")
    for path in sorted((ROOT / folder).rglob("*.py"))
    if ">>> " in path.read_text()
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(command, name="fedroot"):
    yield name, command
    for word, child in getattr(command, "commands", {}).items():
        yield from commands(child, f"{name} {word}")


COMMANDS = dict(commands(typer.main.get_command(_build())))


def flags(command):
    return {flag for p in command.params for flag in p.opts + p.secondary_opts if flag[0] == "-"}


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("module", DOCUMENTED)
def test_docstring_examples_give_what_they_show(module):
    outcome = doctest.testmod(importlib.import_module(module))
    assert outcome.attempted and not outcome.failed


@each_page
def test_commands_use_options_that_exist(page):
    text = "\n".join(blocks(page, "sh")).replace("\\\n", " ")
    for line in re.findall(r"(?:^|bin/| )(fedroot \w[^&|#\n]*)", text, re.MULTILINE):
        name = max((name for name in COMMANDS if f"{line} ".startswith(f"{name} ")), key=len)
        used = {word.partition("=")[0] for word in shlex.split(line) if word.startswith("--")}
        assert name != "fedroot" and used <= flags(COMMANDS[name]) | {"--help"}, line


def test_every_command_and_option_explains_itself():
    """The site's reference is made from these texts."""
    silent = [name for name, command in COMMANDS.items() if not command.help]
    for name, command in COMMANDS.items():
        silent += [f"{name} {p.opts[0]}" for p in command.params if not (p.help or p.hidden)]
    assert silent == []


@each_page
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#\s]+\.\w+|[^)#\s]+/)[)#]", page.read_text()):
        assert (page.parent / target).exists(), target


@each_page
def test_no_page_imports_a_private_name(page):
    imports = re.findall(r"^\s*(?:from|import) fedroot.*", page.read_text(), re.MULTILINE)
    assert [line for line in imports if re.search(r"[. ]_[a-z]", line)] == []


def test_the_architectures_picture_shows_the_folders():
    picture = (ROOT / "docs" / "figures" / "architecture.svg").read_text()
    drawn = set(re.findall(r'class="n">(\w+)<', picture))
    folders = ("fedroot", "clients", "strategies", "server", "experiments")
    assert drawn == {path.parent.name for f in folders for path in ROOT.glob(f"{f}/*/__init__.py")}
