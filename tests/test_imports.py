"""Imports go one way: command line → experiments → server → strategies, clients → mathematics."""

import ast

import pytest

from tests.conftest import ROOT

LAYERS = {
    "fedroot._cli": 4,
    "fedroot.__main__": 4,
    "fedroot.__init__": 4,
    "fedroot.estimators": 4,
    "fedroot.testing": 4,
    "fedroot.solve": 3,
    "fedroot.Result": 2,
    "fedroot.experiments": 3,
    "fedroot.server": 2,
    "fedroot.strategies": 1,
    "fedroot.clients": 1,
}
# Below the strategies, only the message format and the list of Flower's inner names know Flower.
FLOWER = ("flwr", "fedroot._wire", "fedroot._flower")
PUBLIC_FLOWER = ("flwr.app", "flwr.clientapp", "flwr.serverapp", "flwr.simulation.run_simulation")


def within(name, *packages):
    return any(name == package or name.startswith(package + ".") for package in packages)


def layer(name):
    return next((level for package, level in LAYERS.items() if within(name, package)), 0)


def broken_rule(module, name):
    if layer(name) > layer(module):
        return "imports upwards"
    for one, other in (("strategies", "clients"), ("clients", "strategies")):
        if within(module, f"fedroot.{one}") and within(name, f"fedroot.{other}"):
            return "joins the two halves"
    if within(module, "fedroot.strategies") and within(name, "fedroot.data"):
        return "shows data to a strategy"
    if layer(module) == 0 and not within(module, *FLOWER) and within(name, *FLOWER):
        return "brings Flower into the mathematics"
    inner = within(name, "flwr") and not within(name, *PUBLIC_FLOWER)
    if inner and not within(module, "fedroot._flower"):
        return "uses a non-public name of Flower"
    return None


def imports():
    for folder in ("fedroot", "clients", "strategies", "server", "experiments"):
        for path in (ROOT / folder).rglob("*.py"):
            parts = path.relative_to(ROOT).with_suffix("").parts
            module = ".".join(parts if folder == "fedroot" else ("fedroot", *parts))
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.Import):
                    yield from ((module, alias.name) for alias in node.names)
                elif isinstance(node, ast.ImportFrom):
                    assert node.level == 0, f"{module} has a relative import"
                    yield from ((module, f"{node.module}.{alias.name}") for alias in node.names)


def test_the_source_obeys_the_rules():
    found = list(imports())
    assert len(found) > 200
    assert [(*pair, rule) for pair in found if (rule := broken_rule(*pair))] == []


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("fedroot.server._run.loop", "fedroot.experiments._report"),
        ("fedroot.strategies._fedog", "fedroot.clients._fedog.step"),
        ("fedroot.problems._linear", "flwr.app.Array"),
        ("fedroot.problems._linear", "fedroot.solve"),
        ("fedroot.server._run.loop", "flwr.supercore.log"),
    ],
)
def test_the_rules_catch_a_breach(module, name):
    assert broken_rule(module, name)
