"""Lost, repeated, late and malformed messages, and wiped clients."""

import copy
import logging

import numpy as np
import pytest
from flwr.app import Context, Error, Message, RecordDict
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from fedroot import solve, strategies
from fedroot._wire.records import decode, encode
from fedroot.server._run.loop import Run
from fedroot.server._run.scoring import direct_scorer
from fedroot.strategies import Driver, Exchanges, GridTransport, Patience
from tests.games import game, pooled_root, shrink
from tests.grids import LocalGrid

X0 = np.ones(6)
EXACT = {
    "FedOG": ("FedOG", {"lam": 0.3, "eta": 0.3, "gamma": 0.5}),
    "AcFedDR": ("AcFedDR", {"beta": 1.0, "omega": 0.6, "r": 20}),
    "FedOG untuned": ("FedOG", {}),
    "AcFedDR untuned": ("AcFedDR", {}),
    "FedDR": ("FedDR", {}),
    "FedNewton": ("FedNewton", {}),
    "Scaffold": ("Scaffold", {}),
}
FATES = [
    "sound",
    "request lost",
    "reply lost",
    "request repeated",
    "reply repeated",
    "request late",
    "reply late",
    "NaN",
    "wrong shape",
    "error",
    "wiped",
]


def make(name, **options):
    kind, parameters = EXACT[name]
    options = {"fraction_train": 0.5, "resolvent": shrink} | options
    return getattr(strategies, kind)(**parameters, **options)


class HostileGrid(LocalGrid):
    """`fate(node)` decides what happens to each message."""

    def __init__(self, operators, fate):
        super().__init__(operators)
        self.fate, self.late_requests, self.late_replies = fate, [], []

    def call(self, message):
        return self._app(message, self.context(message.metadata.dst_node_id))

    def _process(self, messages, timeout):
        replies, self.late_replies = self.late_replies, []
        overdue, self.late_requests = self.late_requests, []
        for message in messages:
            replies += self.suffer(message, self.fate(message.metadata.dst_node_id))
        replies += [self.call(message) for message in overdue]
        return replies[::-1]

    def suffer(self, message, fate):
        if fate == "wiped":
            self._contexts.pop(message.metadata.dst_node_id, None)
        if fate in ("request late", "request repeated"):
            self.late_requests.append(message)
        if fate in ("request lost", "request late"):
            return []
        reply = self.call(message)
        if fate == "reply late":
            self.late_replies.append(reply)
        if fate in ("NaN", "wrong shape") and "arrays" in reply.content:
            spoil = (lambda a: a * np.nan) if fate == "NaN" else (lambda a: np.append(a, 0.0))
            fields = decode(reply.content).items()
            reply.content = encode({k: spoil(v) if hasattr(v, "shape") else v for k, v in fields})
        return {
            "reply lost": [],
            "reply late": [],
            "reply repeated": [reply, reply],
            "request repeated": [self.call(message), reply],
            "error": [Message(Error(0, "crashed"), reply_to=message)],
        }.get(fate, [reply])


def start(strategy, grid, operators, misses=60, **options):
    driver = Driver(strategy, Exchanges(GridTransport(grid, attempts=60), Patience(misses=misses)))
    run = Run(driver, direct_scorer(operators), **options)
    run.begin(X0)
    return run


@pytest.mark.parametrize("name", EXACT)
def test_thirty_percent_loss_leaves_the_root_unchanged(name):
    result = solve(game(), X0, make(name), rounds=6000, tol=1e-10, dropout=0.3, engine="local")
    assert result.status == "converged"
    assert np.abs(result.x - pooled_root(game())).max() < 1e-8
    arrived = np.mean([row["replies"] for row in result.history[1:]]) / 3
    assert 0.3 < arrived < 0.7


@pytest.mark.parametrize("name", EXACT)
def test_every_kind_of_fault_leaves_the_root_unchanged(name):
    rng, seen = np.random.default_rng(1), []

    def fate(node):
        kinds = FATES if len(seen) < 300 else FATES[:-1]
        seen.append(rng.choice(kinds) if rng.random() < 0.5 else "sound")
        return seen[-1]

    run = start(make(name), HostileGrid(game(), fate), game(), tol=1e-10)
    # FedNewton solves an affine game at once, so keep it going until it has met every fault.
    while len(seen) < 400:
        run._step(last=False)
    result = run.advance(6000)
    assert set(seen) == set(FATES)
    assert result.status == "converged"
    assert np.abs(result.x - pooled_root(game())).max() < 1e-8


def plain(rule):
    """The rule inside all wrappers."""
    return plain(rule.rule) if hasattr(rule, "rule") else rule


def means(rule):
    rule = plain(rule)
    if hasattr(rule, "H"):
        return np.concatenate([sum(rule.H), sum(rule.b)])
    names = ("u_bar", "z_bar", "w_bar", "c")
    return np.concatenate([getattr(rule, name) for name in names if hasattr(rule, name)])


@pytest.mark.parametrize("name", EXACT)
@settings(max_examples=20, phases=[Phase.generate])
@given(schedule=st.lists(st.sampled_from(FATES), min_size=30, max_size=90), seed=st.integers(0, 9))
def test_the_servers_means_are_the_means_of_the_committed_states(name, schedule, seed):
    fates = iter(())
    grid = HostileGrid(game(), lambda node: next(fates, "sound"))
    driver = start(make(name, seed=seed), grid, game()).driver
    fates = iter(schedule)
    for round_number in range(1, 34):
        driver.step(round_number)
    # By now the schedule has run out, and every wiped client has been met again.
    assert not driver.exchanges.needs_rebuild
    held = copy.deepcopy(driver.rule)
    driver.rebuild()  # Sums the means afresh from each client's committed state.
    assert not driver.exchanges.misses
    np.testing.assert_allclose(means(held), means(driver.rule), atol=1e-10)


def test_a_repeated_request_gets_the_same_reply_without_more_work():
    calls = []
    operators = [lambda x: calls.append(1) or x - len(calls)]
    grid = HostileGrid(operators, lambda node: "sound")
    driver = start(make("FedOG"), grid, operators).driver
    [message] = driver.exchanges.transport.messages(driver.configure(1))
    first, work = decode(grid.call(message).content), len(calls)
    np.testing.assert_equal(decode(grid.call(message).content), first)
    assert len(calls) == work


@pytest.mark.parametrize(
    ("fault", "logged"), [("NaN", "NaN"), ("wrong shape", "shape (7,)"), ("error", "crashed")]
)
def test_a_bad_reply_is_logged_and_counts_as_not_sampled(fault, logged, caplog):
    def after(kind):
        grid = HostileGrid(game(), lambda node: "sound")
        run = start(make("AcFedDR", fraction_train=1.0), grid, game())
        grid.fate = lambda node: kind if node == 4 else "sound"
        return run.advance(3)

    with caplog.at_level(logging.WARNING, "fedroot"):
        result = after(fault)
    assert "Round 3: client 2" in caplog.text and logged in caplog.text
    assert result.history[-1]["replies"] == 5
    np.testing.assert_array_equal(result.x, after("request lost").x)
    assert "client 2" in result.message


def test_a_round_with_too_few_replies_changes_nothing():
    grid = HostileGrid(game(), lambda node: "sound")
    run = start(make("FedOG", fraction_train=1.0, min_replies=6), grid, game())
    before = run.advance(2).x
    grid.fate = lambda node: "reply lost" if node == 2 else "sound"
    np.testing.assert_array_equal(run.advance(5).x, before)
    grid.fate = lambda node: "sound"
    sound = solve(game(), X0, make("FedOG", fraction_train=1.0), rounds=4, engine="local")
    np.testing.assert_array_equal(run.advance(7).x, sound.x)


def test_a_client_that_is_gone_stops_the_run_and_is_named():
    grid = HostileGrid(game(), lambda node: "sound")
    run = start(make("AcFedDR"), grid, game(), misses=5, tol=1e-6)
    grid.fate = lambda node: "request lost" if node == 5 else "sound"
    result = run.advance(1000)
    assert result.status == "incomplete"
    assert "client 3 missed 5 requests" in result.message


def test_a_client_that_returns_under_a_new_node_id_is_followed():
    grid = HostileGrid(game(), lambda node: "sound")
    run = start(make("AcFedDR"), grid, game(), misses=5, tol=1e-10)
    run.advance(10)
    grid._contexts[99] = Context(1, 99, {"partition-id": 0}, RecordDict(), {})
    grid.get_node_ids = lambda: [3, 4, 5, 6, 7, 99]
    grid.fate = lambda node: "request lost" if node == 2 else "sound"
    assert np.abs(run.advance(6000).x - pooled_root(game())).max() < 1e-8
