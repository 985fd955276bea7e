"""The server's subproblem and the exact sums, without messages."""

from fractions import Fraction

import numpy as np
import pytest

from fedroot import _numerics
from fedroot._linearised import matrices
from fedroot._linearised.inclusion import AffineInclusion
from fedroot._linearised.resolvent import coupled_coordinates
from fedroot.resolvents import L1, Ball, Box, ElasticNet, GroupLasso, Product, Simplex

RESOLVENTS = {
    "l1": (L1(0.3), []),
    "elastic net": (ElasticNet(0.3, 0.5), []),
    "box": (Box(-0.2, 0.5), []),
    "ball": (Ball(0.7), range(12)),
    "simplex": (Simplex(), range(12)),
    "groups": (GroupLasso(0.8, [[0, 1, 2], [3, 8], [11]]), [0, 1, 2, 3, 8]),
    "product": (Product((slice(8), L1(0.3)), (slice(8, 11), Simplex())), [8, 9, 10]),
}


def root(H, b, resolvent):
    symmetric = matrices.is_symmetric(H)
    coupled = coupled_coordinates(resolvent, len(b))
    problem = AffineInclusion(H, b, matrices.scales(H, symmetric), symmetric, resolvent, coupled)
    return problem.solve(np.zeros_like(b), np.zeros_like(b)).x


@pytest.mark.parametrize("name", RESOLVENTS)
def test_coupled_coordinates_are_found(name):
    resolvent, coupled = RESOLVENTS[name]
    assert coupled_coordinates(resolvent, 12).tolist() == list(coupled)


@pytest.mark.parametrize("kind", ["definite", "singular", "skew", "mixed"])
@pytest.mark.parametrize("name", RESOLVENTS)
def test_the_root_is_a_fixed_point_of_the_forward_backward_map(name, kind):
    resolvent = RESOLVENTS[name][0]
    for seed in range(5):
        random = np.random.default_rng(seed)
        A, B = random.normal(size=(12, 12)), random.normal(size=(12, 5))
        H = {"definite": A @ A.T, "singular": B @ B.T, "skew": A - A.T, "mixed": A - A.T + B @ B.T}
        b = H[kind] @ random.normal(size=12)
        x = root(H[kind], b, resolvent)
        np.testing.assert_allclose(x, resolvent(x - (H[kind] @ x - b), 1.0), atol=1e-9)


def test_many_l1_weights_along_nearly_flat_directions():
    random = np.random.default_rng(0)
    A = random.normal(size=(60, 30)) + 1
    H = np.kron(np.eye(8) - 1 / 8, A.T @ A) + 1e-4 * np.eye(240)
    b = H @ random.normal(size=240)
    x = root(H, b, L1(1e-2))
    np.testing.assert_allclose((b - H @ x)[x != 0], 1e-2 * np.sign(x[x != 0]), atol=1e-11)
    assert np.abs(b - H @ x)[x == 0].max() <= 1e-2


def test_changes_add_up_to_the_last_value_whatever_came_between():
    random = np.random.default_rng(0)
    values = random.normal(size=(40, 5)) * 10.0 ** random.integers(-3, 15, size=(40, 1))
    values[-2:] = random.normal(size=5)
    old = owed = total = dropped = plain = np.zeros(5)
    for new in values:
        sent, owed = _numerics.change(old, new, owed, np.dtype(float))
        total, dropped = _numerics.accumulate((total, dropped), (sent, 0.0))
        old, plain = new, plain + (new - old)
    for high, low, value in zip(total, dropped, values[-1], strict=True):
        assert abs(Fraction(high) + Fraction(low) - Fraction(value)) < 1e-15
    assert np.abs(plain - values[-1]).max() > 1e-6
