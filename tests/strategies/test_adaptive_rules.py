"""Which parameters are chosen, and that choosing them keeps the server and clients in step."""

import copy
import itertools
import math

import numpy as np
import pytest

from fedroot import InputError, solve
from fedroot._store.packing import pack, unpack
from fedroot._wire.records import decode
from fedroot.problems import Affine
from fedroot.strategies import AcFedDR, Driver, Exchanges, FedDR, FedOG, GridTransport, Patience
from tests.games import game, pooled_root, shrink
from tests.grids import LocalGrid
from tests.strategies.test_faults import HostileGrid
from tests.strategies.test_faults import start as start_run

X0 = np.ones(6)
GIVEN = {
    AcFedDR: {"beta": 0.7, "omega": 0.5, "r": 5.0},
    FedDR: {"beta": 0.7, "omega": 0.5},
    FedOG: {"lam": 0.25, "eta": 0.5, "gamma": 0.4},
}


def start(strategy, grid):
    driver = Driver(strategy, Exchanges(GridTransport(grid), Patience(misses=10_000)))
    driver.start(X0)
    return driver


def slow_game():
    return game(curvature=0.0, seed=3)


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        (kind, names)
        for kind, values in GIVEN.items()
        for size in range(1, len(values))
        for names in itertools.combinations(values, size)
    ],
)
def test_a_given_parameter_stays_and_the_others_are_chosen(kind, names):
    given = {name: GIVEN[kind][name] for name in names}
    strategy = kind(**given, resolvent=shrink, fraction_train=0.5)

    def check(run):
        assert run.driver.rule.parameters().items() >= given.items()

    result = start_run(strategy, LocalGrid(game()), game(), tol=1e-5, observers=[check]).advance(
        600
    )
    np.testing.assert_allclose(result.x, pooled_root(game()), atol=1e-4)
    assert result.parameters.keys() == GIVEN[kind].keys()


@pytest.mark.parametrize("kind", GIVEN)
def test_with_all_given_there_is_no_extra_message_or_field(kind):
    class Listening(HostileGrid):
        def call(self, message):
            reply = super().call(message)
            verbs.add(decode(message.content)["verb"])
            fields.clear()
            fields.update(decode(reply.content))
            return reply

    verbs, fields = set(), set()
    driver = start(kind(**GIVEN[kind], fraction_train=0.5), Listening(game(), lambda _: "sound"))
    for k in range(1, 20):
        driver.step(k)
    assert verbs == {"hello", "Describe", f"{kind.__name__}Setup", f"{kind.__name__}Step"}
    assert fields == {"dw" if kind is AcFedDR else "du", "gap", "ticket"}


def test_the_theory_preset_meets_the_theorems_and_never_changes():
    operators = [Affine(G.A, -G.b) for G in game()]
    L, p = max(np.linalg.norm(G.A, 2) for G in game()), 0.5
    chosen = {}
    for kind in GIVEN:
        preset = solve(
            operators, X0, kind(preset="theory", fraction_train=p), rounds=30, engine="local"
        )
        chosen[kind] = preset.parameters
        fixed = kind(**preset.parameters, fraction_train=p)
        np.testing.assert_array_equal(
            preset.x, solve(operators, X0, fixed, rounds=30, engine="local").x
        )
    lam, eta, gamma = chosen[FedOG].values()
    for rho in np.linspace(0, 0.999 / (8 * L), 9):
        assert abs(2 * L * (1 + L * rho) * lam - 1 + 2 * rho * L) < math.sqrt(1 - 8 * L * rho)
    assert 4 / (4 + p) < gamma < 1
    assert eta == pytest.approx(math.sqrt(p) / (2 * gamma * (1 + lam * L) * (2 + lam * L)))
    beta, omega, r = chosen[AcFedDR].values()
    assert r > 3 and 0 < omega < 2 * beta * p


@pytest.mark.parametrize("kind", GIVEN)
def test_an_unknown_preset_is_refused(kind):
    with pytest.raises(InputError, match="adaptive or theory, not 'fast'"):
        kind(preset="fast")


@pytest.mark.parametrize("asleep", [range(0), range(3, 150), range(112, 260)])
def test_restarts_equal_a_dense_run_however_long_a_client_sleeps(asleep):
    """The dense run keeps every u_i current, and takes only β and the mixes from the server."""
    G, now = slow_game(), 0
    grid = HostileGrid(G, lambda node: "reply lost" if node == 2 and now in asleep else "sound")
    driver = start(AcFedDR(fraction_train=0.5), grid)
    rule, s = driver.rule.rule, driver.rule.epochs
    sleeper = driver.exchanges.transport.roster.index[2]
    u, w, ends, betas, mixed, missed = np.tile(X0, (6, 1)), np.zeros((6, 6)), [], set(), 0, 0

    def g(i, u):
        return u.mean(axis=0) - G[i].resolvent(2 * u.mean(axis=0) - u[i], beta)

    for now in range(1, 420):
        k, r, beta, omega, epoch = rule.k, rule.r, rule.beta, rule.omega, s.epoch
        driver.step(now)
        step = k / (k + r + 2) * w
        for i in set(driver.cohort) - ({sleeper} if now in asleep else set()):
            eta = omega * (k + r) / (k + r + 2)
            step[i] -= eta / (beta * 0.5) * (g(i, u) - k / (k + r) * g(i, u - w))
        u, w = u + step, step
        if s.epoch > epoch:
            ends.append(u)
            if s.ends:
                u = np.tensordot(s.mix, ends[-len(s.mix) :], 1)
            u, w = u.mean(axis=0) + rule.beta / beta * (u - u.mean(axis=0)), 0 * w
            betas.add(rule.beta)
            mixed, missed = mixed + (len(s.ends) > 1), missed + (now in asleep)
        np.testing.assert_allclose(driver.x, u.mean(axis=0), atol=1e-10)
    assert len(betas) > 2 and (missed > 2 if asleep else mixed > 2)
    assert mixed or asleep[0] < 100


@pytest.mark.parametrize("kind", GIVEN)
def test_wipes_and_losses_late_in_a_run_leave_the_means_exact(kind):
    rng, fates = np.random.default_rng(0), ["sound", "request lost", "reply lost", "wiped"]
    grid = HostileGrid(slow_game(), lambda _: rng.choice(fates, p=[0.698, 0.15, 0.15, 0.002]))
    driver, wipes, checks = start(kind(fraction_train=0.5), grid), 0, 0
    for k in range(1, 500):
        driver.step(k)
        wipes += driver.exchanges.needs_rebuild
        if k % 83 == 0:
            # Ask a copy, since asking brings every client up to date.
            quiet = LocalGrid(slow_game())
            quiet._contexts = copy.deepcopy(grid._contexts)
            twin = Driver(driver.strategy, Exchanges(GridTransport(quiet)))
            twin.restore(copy.deepcopy(driver.snapshot()))
            total = twin.federation.total(twin.rule.setup(twin.federation))
            twin.rule.rebuild(total, twin.federation)
            if not (twin.exchanges.needs_rebuild or driver.exchanges.needs_rebuild):
                np.testing.assert_allclose(twin.x, driver.x, atol=1e-10)
                checks += 1
    assert wipes > 0 and checks > 3


@pytest.mark.parametrize("kind", GIVEN)
def test_a_state_that_was_stored_after_every_round_runs_the_same(kind):
    whole, parts = (start(kind(fraction_train=0.5), LocalGrid(slow_game())) for _ in range(2))
    for k in range(1, 180):
        whole.step(k)
        parts.step(k)
        stored = unpack(pack(parts.snapshot()), writable=True)
        parts = Driver(kind(fraction_train=0.5), parts.exchanges)
        parts.restore(stored)
    np.testing.assert_array_equal(whole.x, parts.x)


def test_fedog_backs_off_while_a_client_is_silent():
    operators, now = [Affine([[-0.33, 1], [-1, -0.33]], i) for i in range(5)], 0
    grid = HostileGrid(
        operators, lambda node: "request lost" if node == 2 and now > 20 else "sound"
    )
    driver = Driver(
        FedOG(gamma=0, fraction_train=1), Exchanges(GridTransport(grid), Patience(misses=10_000))
    )
    driver.start(np.ones(2))
    for now in range(1, 600):
        driver.step(now)
    assert np.abs(driver.x).max() < 100
