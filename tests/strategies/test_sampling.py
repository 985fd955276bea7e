import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedroot import InputError
from fedroot.strategies._runtime.sampling import Sampler, ShuffleSampler, WeightedSampler

SETTINGS = {"n": st.integers(1, 25), "fraction": st.floats(0.01, 1), "seed": st.integers(0, 99)}


@pytest.mark.parametrize("kind", [Sampler, ShuffleSampler])
@given(**SETTINGS)
def test_a_cohort_depends_on_seed_and_round_alone(kind, n, fraction, seed):
    forward = kind(n, fraction, seed)
    cohorts = [forward.cohort(k) for k in range(1, 16)]
    assert all(len(set(cohort)) == max(1, round(fraction * n)) for cohort in cohorts)
    assert kind(n, fraction, seed).cohort(15) == cohorts[-1]
    assert forward.cohort(2) == cohorts[1]


@given(**SETTINGS)
def test_shuffle_never_lets_one_client_get_two_turns_ahead(n, fraction, seed):
    sampler, turns = ShuffleSampler(n, fraction, seed), np.zeros(n)
    for k in range(1, 40):
        turns[sampler.cohort(k)] += 1
        assert turns.max() - turns.min() <= 1


@pytest.mark.parametrize(
    ("sampler", "p"),
    [
        (Sampler(5, 0.4, 0), [0.4] * 5),
        (WeightedSampler(5, 0.4, 0, [1, 5, 2, 1, 1]), [0.2, 1, 0.4, 0.2, 0.2]),
    ],
)
def test_clients_are_drawn_with_their_probability(sampler, p):
    drawn = np.concatenate([sampler.cohort(k) for k in range(1, 4001)])
    assert np.bincount(drawn) / 4000 == pytest.approx(p, abs=0.03)
    assert [sampler.probability(i) for i in range(5)] == pytest.approx(p)


def test_impossible_probabilities_are_refused():
    with pytest.raises(InputError, match="client 1 would need probability"):
        WeightedSampler(3, 0.67, 0, [1, 9, 1])
    with pytest.raises(InputError, match="2 entries for 3 clients"):
        WeightedSampler(3, 0.5, 0, [1, 1])
