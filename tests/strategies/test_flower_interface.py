"""A strategy in a user's own ServerApp, on nodes with random ids."""

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, RecordDict
from flwr.serverapp.strategy import Strategy

from fedroot import InputError, solve, strategies
from fedroot._algorithms import ALGORITHMS
from tests.games import game, shrink
from tests.grids import LocalGrid
from tests.server.test_solve import suited

X0 = np.ones(6)


class ScrambledGrid(LocalGrid):
    """Node ids in no order, which connect a few at a time. It counts bytes as Flower does."""

    def __init__(self, operators, ids=(901, 17, 2**63 + 5, 44, 3, 650)):
        super().__init__(operators)
        self.polls = self.up = self.down = 0
        for client, node in enumerate(ids):
            config = {"partition-id": client % 6, "num-partitions": 6}
            self._contexts[node] = Context(1, node, config, RecordDict(), {})

    def get_node_ids(self):
        self.polls += 1
        return list(self._contexts)[: 4 * self.polls]

    def send_and_receive(self, messages, *, timeout=None):
        messages = list(messages)
        replies = list(super().send_and_receive(messages, timeout=timeout))
        self.down += sum(r.count_bytes() for m in messages for r in m.content.values())
        self.up += sum(r.count_bytes() for m in replies for r in m.content.values())
        return replies[::-1]


@pytest.mark.parametrize("name", ALGORITHMS.values())
def test_start_gives_the_answer_and_the_byte_counts_of_solve(name):
    strategy = getattr(strategies, name)(resolvent=shrink, fraction_train=0.5, seed=1)
    assert isinstance(strategy, Strategy)
    grid = ScrambledGrid(suited(name, 6))
    started = strategy.start(grid, ArrayRecord([X0]), 25)
    solved = solve(suited(name, 6), X0, strategy, rounds=25, engine="local")
    (x,) = started.arrays.to_numpy_ndarrays()
    if isinstance(strategy, strategies.FedAvg):  # Here it sends models, and in solve moves.
        np.testing.assert_allclose(x, solved.x, rtol=0, atol=1e-14)
        return
    np.testing.assert_array_equal(x, solved.x)
    assert (solved.history[-1]["bytes_up"], solved.history[-1]["bytes_down"]) == (
        grid.up,
        grid.down,
    )


def test_several_arrays_keep_their_keys_and_shapes():
    arrays = ArrayRecord({"w": Array(np.ones((2, 2))), "b": Array(np.ones(2))})
    result = strategies.AcFedDR().start(ScrambledGrid(game()), arrays, 5).arrays
    x = solve(game(), X0, strategies.AcFedDR(), rounds=5, engine="local").x
    np.testing.assert_array_equal(result["w"].numpy(), x[:4].reshape(2, 2))
    np.testing.assert_array_equal(result["b"].numpy(), x[4:])


def test_two_nodes_with_one_name_are_refused():
    with pytest.raises(InputError, match="Two nodes call themselves 0"):
        strategies.FedOG().start(ScrambledGrid(game(), range(2, 9)), ArrayRecord([X0]), 1)


def test_a_users_own_loop_can_run_a_strategy_twice():
    strategy = strategies.AcFedDR()
    for x0 in X0, -X0:
        grid, arrays = ScrambledGrid(game()), ArrayRecord([x0])
        for number in range(1, 6):
            messages = strategy.configure_train(number, arrays, ConfigRecord(), grid)
            arrays, _ = strategy.aggregate_train(number, grid.send_and_receive(messages))
        solved = solve(game(), x0, strategies.AcFedDR(), rounds=5, engine="local")
        np.testing.assert_array_equal(arrays.to_numpy_ndarrays()[0], solved.x)
