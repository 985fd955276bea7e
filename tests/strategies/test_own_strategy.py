"""A user's algorithm, written with public names alone, gets all that the built-in ones have."""

import ast
import runpy
from dataclasses import field

import numpy as np
import pytest

from fedroot import InputError, solve, strategies
from fedroot.clients import Client
from fedroot.messages import Query, Reply, Request, per_client
from fedroot.resolvents import L1
from fedroot.strategies import Rule, Strategy
from fedroot.testing import check_strategy
from tests.conftest import ROOT

EXAMPLE = ROOT / "examples" / "own_strategy.py"
example = runpy.run_path(str(EXAMPLE))
FedDyn, FedDynRule, FedDynClient = (example[f"FedDyn{half}"] for half in ("", "Rule", "Client"))
SHIFTS = [lambda x, a=a: x - a for a in (1.0, 2.0, 6.0)]


def test_the_example_is_short_and_imports_no_private_name():
    text = EXAMPLE.read_text()
    imports = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.ImportFrom)]
    names = [f"{node.module}.{alias.name}" for node in imports for alias in node.names]
    assert len(text.splitlines()) <= 80 and names and not [name for name in names if "._" in name]


@pytest.mark.parametrize("name", ["AcFedDR", "FedOG", "FedDR", "FedNewton", "Scaffold", "Auto"])
def test_the_exact_strategies_keep_the_contract(name):
    check_strategy(getattr(strategies, name)(resolvent=L1(0.05)))


def test_feddyn_keeps_the_contract(caplog):
    check_strategy(FedDyn())
    assert not caplog.records


def test_fedavg_keeps_it_but_for_the_root():
    check_strategy(strategies.FedAvg(lr=0.1), exact=False)
    with pytest.raises(AssertionError, match="pass exact=False"):
        check_strategy(strategies.FedAvg(lr=0.1), rounds=100)


def with_rule(kind, **options):
    class Changed(FedDyn):
        def begin(self, x0, federation):
            return kind(x=x0, alpha=1.0)

    return Changed(**options)


class CountsOnEveryone(FedDynRule):
    def update(self, total, count, federation):
        self.h += total.dx / federation.n - total.dx / count
        super().update(total, count, federation)


class ForgetsToRebuild(FedDynRule):
    def rebuild(self, total, federation):
        self.h = total.g / federation.n if self.h is None else self.h


class HidesState(FedDynRule):
    def update(self, total, count, federation):
        self.steps = getattr(self, "steps", 0) + 1
        super().update(total, count, federation)
        self.x = self.x * (1 - 0.5**self.steps)


class Unseeded(FedDynRule):
    def update(self, total, count, federation):
        super().update(total, count, federation)
        self.x = self.x + 1e-9 * np.random.default_rng().random()


@pytest.mark.parametrize(
    ("kind", "complaint"),
    [
        (CountsOnEveryone, "With lost replies"),
        (ForgetsToRebuild, "With a lost state"),
        (HidesState, "A resumed run differs"),
        (Unseeded, "A second run differs"),
    ],
)
def test_the_check_finds_a_broken_rule(kind, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_strategy(with_rule(kind, fraction_train=1), rounds=200)


def test_it_resumes_from_a_folder_and_runs_masked(tmp_path):
    def run(rounds, **options):
        strategy = FedDyn(fraction_train=1)
        return solve(SHIFTS, [0.0], strategy, rounds=rounds, engine="local", **options)

    run(3, out=tmp_path, dropout=0.2)
    resumed = run(7, out=tmp_path, resume=True, dropout=0.2)
    assert resumed.strategy == "feddyn" and resumed.x == run(7, dropout=0.2).x
    assert run(7, secure=True).x == pytest.approx(run(7).x, abs=1e-12)


class Moments(Reply):
    value: np.ndarray
    corner: np.ndarray
    indexes: int
    chances: float
    rare: float | None


class Look(Query[Moments]):
    x: np.ndarray
    client: int = per_client()
    p: float = per_client()

    def shapes(self, dimension):
        return {"corner": (2, 2)}


class Looker(Client):
    @staticmethod
    def look(G, request: Look):
        rare = 7.0 if request.client == 1 else None
        return Moments(
            value=G(request.x),
            corner=np.eye(2),
            indexes=request.client,
            chances=request.p,
            rare=rare,
        )


class Descent(Rule):
    x: np.ndarray
    seen: list = field(default_factory=list)

    def request(self, federation):
        return Look(x=self.x)

    def update(self, total, count, federation):
        self.seen = [total.corner.tolist(), total.indexes, total.chances, total.rare, count]
        self.x = self.x - total.value / count

    def parameters(self):
        return {"seen": self.seen}


def strategy_of(half, **options):
    class Own(Strategy):
        client = half

        def begin(self, x0, federation):
            return Descent(x=x0)

    return Own(**options)


def test_a_rule_gets_the_sum_of_each_field():
    result = solve(SHIFTS, [0.0], strategy_of(Looker, fraction_train=1), rounds=1, engine="local")
    assert result.x == 3 and result.parameters["seen"] == [[[3, 0], [0, 3]], 3, 3.0, 7.0, 3]


class WrongReply(Client):
    @staticmethod
    def look(G, request: Look):
        return {"value": G(request.x)}


@pytest.mark.parametrize(
    ("half", "cause"),
    [(None, "No client half answers the request Look"), (WrongReply, "returned dict")],
)
def test_a_mistake_in_a_half_is_named(half, cause):
    with pytest.raises(InputError, match=cause):
        solve(SHIFTS, [0.0], strategy_of(half), rounds=1, engine="local")


def test_state_that_is_not_a_field_is_refused():
    class Sloppy(FedDynClient):
        def step(self, G, request: example["Step"]):  # noqa: F821
            self.visits = 1
            return super().step(G, request)

    class Own(FedDyn):
        client = Sloppy

    with pytest.raises(InputError, match="visits would be forgotten"):
        solve(SHIFTS, [0.0], Own(), rounds=1, engine="local")


def test_a_message_cannot_take_a_name_of_the_runtime():
    with pytest.raises(InputError, match="a name that fedroot uses"):

        class Clash(Request[Moments]):
            ticket: int
