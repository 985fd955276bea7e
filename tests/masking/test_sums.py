"""A masked total is the plain total."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedroot import InputError, OperatorError
from fedroot._wire import Largest, Precise, mask_groups, read_total
from fedroot._wire.masks import fixed_point
from fedroot.clients import Client
from fedroot.messages import Query, Reply
from tests.masking.wire import Wire

sizes = st.floats(2.0**-43, 2.0**91)
numbers = st.one_of(sizes, sizes.map(lambda size: -size), st.just(0.0))


@given(st.lists(numbers, min_size=1, max_size=5))
def test_the_sum_of_encoded_numbers_is_fsum_to_the_last_bit(terms):
    words = sum(fixed_point.carry(fixed_point.encode(np.array([term]), 6)) for term in terms)
    value, dropped = fixed_point.decode(fixed_point.carry(words))
    assert value[0] == math.fsum(terms)
    assert dropped[0] == pytest.approx(math.fsum([*terms, -value[0]]), rel=1e-9, abs=0)


class Everything(Reply):
    array: np.ndarray
    number: float
    count: int
    largest: Largest
    precise: Precise
    sometimes: np.ndarray | None
    never: np.ndarray | None
    named: dict[str, np.ndarray]


class Ask(Query[Everything]):
    pass


class Half(Client):
    @staticmethod
    def answer(G, request: Ask):
        return G.operator.reply


class Holder:
    def __init__(self, value, **changes):
        array = np.array([value, -value / 3])
        fields = {
            "array": array,
            "number": value,
            "count": value > 1,
            "largest": value,
            "precise": array,
            "sometimes": array if value > 1 else None,
            "never": None,
            "named": {"a": np.full((2, 1), value), "b": 1.5},
        }
        self.reply = Everything(**fields | changes)


def total(holders, masked=True):
    exchanges = Wire(holders, masked, [Half]).exchanges()
    exchanges.dimension = 2
    return read_total(Ask(), *exchanges.ask_all(Ask()))


@pytest.mark.parametrize(
    "values",
    [
        [0.1, 0.7, 0.3],
        [0.0, 0.0, 0.0, 0.0],
        [2.0, 2.0, np.nextafter(2.0, 3), 2.0, 1.0],
        [1e20, 1 / 3, 5.0, 1e-9, 0.25, 7.0, math.pi],
    ],
)
def test_every_kind_of_field_has_its_total(values):
    got = total([Holder(float(value)) for value in values])
    exact = math.fsum(values)
    assert got.array[0] == got.number == got.named["a"][1, 0] == pytest.approx(exact, rel=3e-16)
    assert got.count == sum(value > 1 for value in values) and type(got.count) is int
    assert got.largest == max(values)
    assert abs(math.fsum([got.precise[0][0], got.precise[1][0], *np.negative(values)])) < 1e-11
    assert got.never is None and got.named["b"] == 1.5 * len(values)
    large = [value for value in values if value > 1]
    assert got.sometimes[0] == pytest.approx(math.fsum(large)) if large else got.sometimes is None


def test_a_value_out_of_range_is_an_error_that_names_it():
    with pytest.raises(OperatorError, match=r"site 01.*number is beyond ±5e\+27"):
        total([Holder(1.0), Holder(1.0, number=-1e28), Holder(1.0)])


def test_dicts_with_other_keys_are_refused():
    with pytest.raises(OperatorError, match="differ in keys or shapes"):
        total([Holder(1.0), Holder(1.0, named={"c": 1.0}), Holder(1.0)])


@pytest.mark.parametrize("clients", [1, 2])
def test_fewer_than_three_are_refused(clients):
    with pytest.raises(InputError, match="at least 3 sites"):
        total([Holder(1.0)] * clients)


@pytest.mark.parametrize("clients", range(3, 40))
def test_groups_have_three_to_five_and_outlast_the_loss_of_one(clients):
    groups = [list(group) for group in mask_groups(clients)]
    assert sorted(sum(groups, [])) == list(range(clients))  # noqa: RUF017
    assert {len(group) for group in groups} <= {3, 4, 5}
    for gone in groups if len(groups) > 1 else []:
        left = [client for client in range(clients) if client not in gone]
        again = [[left[place] for place in group] for group in mask_groups(len(left))]
        assert again == [group for group in groups if group != gone]
