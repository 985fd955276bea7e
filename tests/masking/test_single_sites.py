"""Moments at which a group's sum, or a fault, could show one site alone."""

import sys

import numpy as np
import pytest

from fedroot._wire import MASK, Differentiate, MeasureProgress, carry
from fedroot._wire.masks.fixed_point import decode
from fedroot.clients import Ledger
from fedroot.data import without_numbers
from fedroot.strategies import FedAvg, FedOG
from tests.masking.test_protocol import masked_replies, problem
from tests.masking.wire import Wire, drive


def test_a_lost_state_makes_its_whole_group_start_again():
    """Otherwise the sums before and after the rebuild would differ by that site's state."""
    operators, x0, _ = problem(6)
    wire = Wire(operators)
    driver = drive(wire.exchanges(), FedOG(lam=0.2, eta=0.3, gamma=0.5, fraction_train=1), x0, 3)
    wire.ledgers[2] = Ledger()
    driver.step(4)
    wire.seen.clear()
    driver.step(5)
    afresh = [client for client, request, _ in wire.seen if request["ack"] == 0]
    assert afresh == [0, 2, 4]


class Bounded:
    """½‖x − 1‖², which is undefined beyond a bound."""

    symmetric = monotone = True

    def __init__(self, bound):
        self.bound = bound

    def __call__(self, x):
        return x - 1 if np.abs(x).max() < self.bound else np.nan * x

    def objective(self, x):
        return 0.5 * self(x) @ self(x)


@pytest.mark.parametrize(
    ("request_", "veto"),
    [
        (MeasureProgress(x=np.full(2, 8.0)), "failed"),
        (Differentiate(x=np.full(2, 8.0), ceiling=1e3, linear=False, bias=False), "outside"),
    ],
)
def test_the_one_site_that_has_an_answer_stays_hidden(request_, veto):
    wire = Wire([Bounded(5), Bounded(5), Bounded(10)])
    federation = drive(wire.exchanges(), FedAvg(lr=0.1), np.zeros(2), 0).federation
    wire.seen.clear()
    assert getattr(federation.total(request_), veto) == 2
    words = sum(next(iter(reply.values())).astype(np.int64) for *_, reply in wire.seen)
    values = decode(carry(words))[0]
    assert set(values[np.abs(values) < 1e10]) <= {0, 1, 2}  # Counts, and not G's entries of 7.
    client, request, reply = wire.seen[0]
    np.testing.assert_equal(wire.ask(client, request), reply)


@pytest.mark.parametrize(("lr", "told"), [(7.25, 0.0), (1e9, sys.float_info.max)])
def test_a_fault_does_not_tell_the_size_of_a_sites_own_point(lr, told):
    wire = Wire([Bounded(5), Bounded(np.inf), Bounded(np.inf)])
    driver = drive(wire.exchanges(), FedAvg(lr=lr, epochs=2), np.zeros(2), 0)
    answers = driver.exchanges.transport.exchange(driver.configure(1))
    assert answers.faults[0]["size"] == told


def test_fedavg_asks_for_no_sites_size_if_all_answer_each_round():
    operators, x0, _ = problem(3)
    for operator, weight in zip(operators, (0.2, 0.3, 2.5), strict=True):
        operator.weight = weight
    wire = Wire(operators, masked=False)
    drive(wire.exchanges(), FedAvg(fraction_train=1), x0, 0)
    assert {reply["largest_weight"] for *_, reply in wire.seen if "steps" in reply} == {0}
    assert all(np.size(reply.get("excess")) == 1 for *_, reply in wire.seen)


def test_sites_that_forget_their_keys_lose_no_round():
    """A site's worker ends when it is idle, as it may be between any two requests."""
    operators, x0, _ = problem(3)
    plain = drive(Wire(operators, masked=False).exchanges(), FedOG(fraction_train=1), x0, 5)

    def forget(call, client):
        if client == 0 and MASK in call.shared:
            wire.restart(0)

    wire = Wire(operators, lose=forget)
    masked = drive(wire.exchanges(), FedOG(fraction_train=1), x0, 5)
    np.testing.assert_allclose(masked.x, plain.x, rtol=0, atol=1e-12)
    sent = [next(iter(reply.values())).tobytes() for *_, reply in masked_replies(wire)]
    assert len(set(sent)) == len(sent)  # New keys bring new masks, also under the same ticket.


def test_an_apostrophe_does_not_shelter_a_number():
    said = without_numbers("St Mary's.csv, line 12, column 'day 1': 3 cells")
    assert said == "St Mary's.csv, line …, column 'day 1': some cells"
