"""The layout's rules: those of `.importlinter`, the size of a folder, and Flower's inner names."""

import ast
import shutil
import subprocess
import sys

import pytest

from tests.conftest import ROOT

FOLDERS = ("fedroot", "clients", "strategies", "server", "experiments")
SOURCES = [path for folder in FOLDERS for path in sorted((ROOT / folder).rglob("*.py"))]
PUBLIC_FLOWER = ("flwr.app", "flwr.clientapp", "flwr.serverapp", "flwr.simulation.run_simulation")


@pytest.fixture
def package(tmp_path):
    """The source as it is installed, with the other four folders inside `fedroot`."""
    for folder in FOLDERS:
        place = tmp_path / "fedroot" / folder.removeprefix("fedroot")
        shutil.copytree(ROOT / folder, place, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / ".importlinter", tmp_path)
    shutil.copy(ROOT / "tests" / "front_doors.py", tmp_path)
    return tmp_path / "fedroot"


def lint(package):
    program = "from importlinter.cli import lint_imports_command as main; main()"
    command = [sys.executable, "-c", program, "--no-cache"]
    return subprocess.run(command, cwd=package.parent, capture_output=True, text=True)


def test_the_source_keeps_the_import_rules(package):
    outcome = lint(package)
    assert outcome.returncode == 0, outcome.stdout + outcome.stderr


def test_each_rule_catches_a_breach(package):
    (package / "strategies" / "breach.py").write_text("import fedroot.data\n")
    (package / "problems" / "breach.py").write_text("import flwr, fedroot.server._run.loop\n")
    assert "0 kept, 5 broken" in lint(package).stdout


def test_no_folder_is_a_heap():
    folders = [path.parent for path in SOURCES if path.name != "__init__.py"]
    assert {folder for folder in folders if folders.count(folder) > 16} == set()


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_one_package_holds_all_that_is_taken_from_inside_flower():
    users = {
        path.parent
        for path in SOURCES
        for name in imported_names(path)
        if name.startswith("flwr.") and not name.startswith(PUBLIC_FLOWER)
    }
    assert users == {ROOT / "fedroot" / "_flower"}
