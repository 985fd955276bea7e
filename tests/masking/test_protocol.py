"""What crosses the wire under masking, and what faults do to a masked run."""

import json

import numpy as np
import pytest
from scipy import stats

from fedroot import InputError
from fedroot._wire import MASK, OFFER, PEERS, mask_groups
from fedroot.strategies import AcFedDR, FedAvg, FedDR, FedNewton, FedOG, FedProx, Scaffold
from tests.masking.wire import Wire, drive, key_pair


class Quadratic:
    symmetric = monotone = True

    def __init__(self, random, size):
        root = random.standard_normal((size, size)) / np.sqrt(size)
        self.H, self.b = root @ root.T + 0.5 * np.eye(size), random.standard_normal(size)

    def __call__(self, x):
        return self.H @ x - self.b

    def jacobian(self, x):
        return self.H

    def resolvent(self, v, step):
        return np.linalg.solve(np.eye(len(v)) + step * self.H, v + step * self.b)


def problem(clients, size=4):
    random = np.random.default_rng(0)
    operators = [Quadratic(random, size) for _ in range(clients)]
    root = np.linalg.solve(sum(G.H for G in operators), sum(G.b for G in operators))
    return operators, np.zeros(size), root


def masked_replies(wire):
    return [seen for seen in wire.seen if MASK in seen[1] and "fault" not in seen[2]]


@pytest.mark.parametrize("size", [1, 30])
@pytest.mark.parametrize("kind", [FedOG, AcFedDR, FedDR, FedNewton, FedAvg, FedProx, Scaffold])
def test_a_masked_run_takes_the_plain_steps_for_at_most_four_times_the_bytes(kind, size):
    operators, x0, _ = problem(4, size)
    wires = Wire(operators, masked=False), Wire(operators)
    plain, masked = (drive(w.exchanges(), kind(fraction_train=1), x0, 30).x for w in wires)
    assert np.abs(plain).max() > 0.01
    np.testing.assert_allclose(masked, plain, rtol=0, atol=1e-9)
    assert wires[1].bytes_up <= 4 * wires[0].bytes_up


def test_replies_hold_only_keys_and_uniform_noise_and_so_do_sums_of_part_of_a_group():
    operators, x0, _ = problem(3, 20)
    wire = Wire(operators)
    drive(wire.exchanges(), FedOG(), x0, 15)
    assert all(MASK in request or request["verb"] == OFFER for _, request, _ in wire.seen)
    words = [[], [], []]
    for client, _, reply in masked_replies(wire):
        (array,) = reply.values()
        words[client].append(array)
    first, second, third = (np.hstack(parts) for parts in words)

    def is_uniform(limbs):
        counts = [np.bincount(limb >> 28, minlength=16) for limb in limbs]
        return min(stats.chisquare(count).pvalue for count in counts) > 1e-9

    assert is_uniform(first) and is_uniform(first + second) and is_uniform(np.diff(first))
    assert not is_uniform(first + second + third)


def test_cohorts_are_whole_groups_and_everyone_has_a_turn():
    operators, x0, _ = problem(14)
    driver = drive(Wire(operators).exchanges(), FedOG(fraction_train=0.25), x0, 0)
    cohorts = [driver.sampler.cohort(number) for number in range(1, 5)]
    assert sorted(cohorts) == [list(group) for group in mask_groups(14)]
    with pytest.raises(InputError, match="own probabilities"):
        drive(Wire(operators).exchanges(), FedOG(probabilities=[1] * 14), x0, 0)


@pytest.mark.parametrize("attempts", [1, 3])
@pytest.mark.parametrize("kind", [AcFedDR, FedNewton])
def test_lost_replies_restarts_and_lost_states_leave_the_root_as_it_is(kind, attempts):
    operators, x0, root = problem(7)
    random = np.random.default_rng(1)
    wire = Wire(operators, lose=lambda call, client: random.random() < 0.05)

    def trouble(number):
        if number in (3, 8):
            wire.restart(number % 7)
        if number == 8:
            wire.ledgers[1] = type(wire.ledgers[1])()

    exchanges = wire.exchanges(attempts, misses=200)
    rounds = 200 if kind is AcFedDR else 30
    driver = drive(exchanges, kind(fraction_train=0.5), x0, rounds, trouble)
    np.testing.assert_allclose(driver.x, root, rtol=0, atol=1e-9)
    assert {reply.get("fault") for *_, reply in wire.seen} == {None, "new-key", "lost"}
    sent = {}
    for client, request, reply in masked_replies(wire):
        (array,) = reply.values()
        first = sent.setdefault((client, request["ticket"], request[MASK], request[PEERS]), array)
        assert np.array_equal(first, array)


def test_only_the_silent_member_of_a_dropped_group_counts_as_absent():
    operators, x0, _ = problem(6)
    wire = Wire(operators, lose=lambda call, client: call.in_round and client == 2)
    driver = drive(wire.exchanges(), FedAvg(lr=0.1, fraction_train=1), x0, 0)
    assert driver.step(1) == 3
    assert driver.exchanges.misses == {2: 1}


def after_two_rounds():
    operators, x0, _ = problem(3)
    wire = Wire(operators)
    drive(wire.exchanges(), FedAvg(lr=0.1), x0, 2)
    return wire, [(request, reply) for client, request, reply in wire.seen if client == 0]


def test_a_mask_never_covers_a_second_value():
    wire, (*_, (older, _), (request, reply)) = after_two_rounds()
    np.testing.assert_equal(wire.ask(0, request), reply)
    assert wire.ask(0, older)["fault"] == "stale"
    wire.operators[0].b += 1
    assert wire.ask(0, request)["fault"] == "stale"
    wire.restart(0)
    assert wire.ask(0, request)["fault"] == "new-key"


def test_another_request_under_the_same_ticket_gets_another_mask():
    wire, (*_, (request, reply)) = after_two_rounds()
    (before,), (after,) = reply.values(), wire.ask(0, request | {"seed": 1}).values()
    assert (before != after).mean() > 0.9  # These operators have no minibatches to seed.


def test_a_key_that_its_site_did_not_sign_is_refused():
    wire, (*_, (request, _)) = after_two_rounds()
    peers = bytearray(request[PEERS])
    peers[peers[0] + 2] ^= 1  # The first byte of the second site's key.
    with pytest.raises(InputError, match="'site 01' is not signed"):
        wire.ask(0, request | {PEERS: bytes(peers)})


def test_a_site_refuses_a_roster_that_is_not_sound():
    wire, ((offer, _), *_) = after_two_rounds()
    for roster, reason in [
        (wire.roster | {"site 00": key_pair()[1]}, "with its own key"),
        (wire.roster | {"site 02": wire.roster["site 01"]}, "the same key"),
        (wire.roster | {"site 02": "none"}, "no sound public key"),
        ({name: wire.roster[name] for name in wire.names[:2]}, "at least 3 sites"),
    ]:
        with pytest.raises(InputError, match=reason):
            wire.ask(0, offer | {"roster": json.dumps(roster)})
