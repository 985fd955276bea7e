"""Long vectors are computed in blocks and in reused memory, and nobody can tell."""

import weakref

import numpy as np

from fedroot import solve
from fedroot._numerics import long_vectors
from fedroot._numerics.long_vectors import empty
from fedroot.strategies import Scaffold

SIZE = 2**19 + 5


def test_memory_is_reused_only_when_no_view_of_it_is_left():
    alive, first = empty(SIZE, np.float64), empty(SIZE, np.float32)
    place, view = first.ctypes.data, first[3:].reshape(1, -1)
    del first
    second = empty(SIZE, np.float32)
    assert not np.shares_memory(second, view)
    del view
    assert empty(SIZE, np.float32).ctypes.data == place
    spares = weakref.ref(long_vectors._spares[SIZE])
    del alive, second
    assert spares() is None


def test_a_run_has_the_same_bits_as_with_plain_numpy(monkeypatch):
    def answer():
        targets = np.random.default_rng(0).normal(size=(5, 1001))
        operators = [lambda x, a=a: x - a for a in targets]
        for G in operators:
            G.dtype = np.float32
        strategy = Scaffold(lr=0.1, fraction_train=0.6)
        return solve(operators, np.zeros(1001), strategy, rounds=6, engine="local").x

    plain = answer()
    monkeypatch.setattr(long_vectors, "_LONG", 10)
    monkeypatch.setattr(long_vectors, "_BLOCK", 64)
    assert np.array_equal(answer(), plain)
