"""Private FedAvg against Flower's wrapper, and its ε against the Gaussian mechanism's own curve."""

from collections import Counter

import numpy as np
import pytest
from flwr.serverapp import strategy as flower
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from fedroot import solve
from fedroot.strategies import FlowerStrategy, PrivateFedAvg
from tests.command import fedroot, history

pytest.importorskip("dp_accounting")
CLIENTS = [lambda x, a=a: x - a for a in (0.01, 1.0, -2.0, 3.0, 0.5, 8.0)]


def run(strategy, rounds=10, size=2, **options):
    return solve(CLIENTS, np.zeros(size), strategy, rounds=rounds, engine="local", **options)


def test_it_clips_and_adds_noise_as_flowers_wrapper_does():
    def both(noise, **local):
        wrapper = flower.DifferentialPrivacyServerSideFixedClipping(flower.FedAvg(), noise, 0.5, 3)
        local["fraction_train"] = 0.5
        ours = PrivateFedAvg(noise_multiplier=noise, clipping_norm=0.5, **local)
        return ours, FlowerStrategy(wrapper, **local)

    ours, theirs = map(run, both(0.0, lr=0.1))
    assert_allclose(ours.x, theirs.x, atol=1e-12)
    assert ours.history[-1]["epsilon"] == np.inf
    for strategy in both(2.0, lr=1e-9):
        assert run(strategy, 1, 10_000).x.std() == pytest.approx(2 * 0.5 / 3, rel=0.06)


@pytest.mark.parametrize("sampling", ["shuffle", "independent"])
def test_epsilon_is_that_of_the_busiest_client(sampling):
    result = run(PrivateFedAvg(noise_multiplier=3, fraction_train=1 / 3, sampling=sampling), 12)
    turns = max(Counter(np.ravel(result.cohorts).tolist()).values())
    assert (turns == 4) == (sampling == "shuffle")
    epsilon, shift = result.history[-1]["epsilon"], np.sqrt(turns) / 3
    # Balle and Wang, arXiv 1805.06530, Theorem 8.
    delta = norm.cdf(shift / 2 - epsilon / shift)
    delta -= np.exp(epsilon) * norm.cdf(-shift / 2 - epsilon / shift)
    assert delta == pytest.approx(1e-5, rel=1e-6) and result.history[0]["epsilon"] == 0


def test_only_a_noise_seed_makes_the_noise_repeat():
    assert run(PrivateFedAvg(), 1).x[0] != run(PrivateFedAvg(), 1).x[0]
    seeded = PrivateFedAvg(noise_seed=4, fraction_train=1)
    assert_array_equal(run(seeded).x, run(seeded).x)
    assert_allclose(run(seeded, secure=True).x, run(seeded).x, atol=1e-9)


def test_the_command_line_keeps_count_across_a_resume_and_reports_it(tmp_path):
    options = "--engine", "local", "--set", "noise_multiplier=2", "--out", tmp_path
    assert fedroot("run", "diabetes", "--strategy", "private-fedavg", "--rounds", 5, *options) == 0
    assert fedroot("resume", tmp_path, "--rounds", 10) == 0
    spent = [float(row["epsilon"]) for row in history(tmp_path)]
    assert 0 < spent[5] < spent[10]
    assert f"ε = {spent[10]:.3g}" in (tmp_path / "report.html").read_text()
