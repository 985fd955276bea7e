"""Our strategies and clients among Flower's strategies, wrappers and mods, in a ServerApp."""

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord
from flwr.clientapp.mod import LocalDpMod, adaptiveclipping_mod, fixedclipping_mod
from flwr.serverapp import ServerApp
from flwr.serverapp import strategy as flower
from numpy.testing import assert_allclose

from fedroot import FedrootError, InputError, simulate
from fedroot.clients import client_app
from fedroot.strategies import AcFedDR, FedAvg, FedOG, FedProx
from tests.strategies.test_baselines import regressions

SHIFTS = [lambda x, a=a: x - a for a in (0.0, 1.0, 2.0)]
START = ArrayRecord([np.full(2, 5.0)])
CLIPPED = 5 - 12 * 0.1 / np.sqrt(2)  # After twelve steps that are all clipped to 0.1.


def start(strategy, arrays=START, rounds=12, operators=SHIFTS, mods=(), **options):
    server, results = ServerApp(), []
    server.main()(lambda grid, _: results.append(strategy.start(grid, arrays, rounds, **options)))
    app = client_app(lambda context: operators[context.node_config["partition-id"]], mods=mods)
    simulate(server, app, len(operators), engine="local")
    return results[0]


def answer(*arguments, **options):
    return start(*arguments, **options).arrays.to_numpy_ndarrays()[0]


def everyone(**options):
    return FedAvg(**{"lr": 0.5, "fraction_train": 1} | options)


def test_our_fedavg_equals_flowers_on_the_same_cohorts():
    _, operators, _ = regressions([3, 10, 50, 120])
    cohorts = []

    class Ours(FedAvg):
        def configure_train(self, *arguments):
            messages = super().configure_train(*arguments)
            cohorts.append({message.metadata.dst_node_id for message in messages})
            return messages

    class Theirs(flower.FedAvg):
        def configure_train(self, number, *arguments):
            messages = super().configure_train(number, *arguments)
            return [m for m in messages if m.metadata.dst_node_id in cohorts[number - 1]]

    arrays, config = ArrayRecord([np.ones(3)]), {"lr": 0.01, "local-epochs": 2}
    ours = answer(Ours(fraction_train=0.5), arrays, 6, operators, train_config=ConfigRecord(config))
    theirs = start(Theirs(), arrays, 6, operators, train_config=ConfigRecord(config))
    assert_allclose(ours, theirs.arrays.to_numpy_ndarrays()[0], atol=1e-12)
    pooled = np.mean([G.objective(ours) for G in operators])
    assert theirs.evaluate_metrics_clientapp[6]["loss"] == pytest.approx(pooled)


def test_keys_shapes_and_dtypes_come_back():
    parts = {"w": np.ones((1, 2), np.float32), "b": np.ones(1, np.float16), "c": np.ones(())}
    arrays = start(everyone(), ArrayRecord({k: Array(v) for k, v in parts.items()}), 1).arrays
    assert [(k, a.shape, a.dtype) for k, a in arrays.items()] == [
        (k, v.shape, v.dtype.name) for k, v in parts.items()
    ]


def test_the_config_of_each_round_counts():
    class Scheduled(FedProx):
        def configure_train(self, number, arrays, config, grid):
            config.update({"lr": 0.1 * number, "epochs": number, "proximal-mu": 0.5})
            return super().configure_train(number, arrays, config, grid)

    x = 5.0
    for number in 1, 2, 3:
        y = x
        for _ in range(number):
            y -= 0.1 * number * (y - 1 + 0.5 * (y - x))
        x = y
    assert_allclose(answer(Scheduled(fraction_train=1), rounds=3), x)


@pytest.mark.parametrize(
    ("wrapper", "mods"),
    [
        (flower.DifferentialPrivacyServerSideFixedClipping(everyone(), 0, 0.1, 3), []),
        (
            flower.DifferentialPrivacyClientSideFixedClipping(everyone(), 0, 0.1, 3),
            [fixedclipping_mod],
        ),
        (
            flower.DifferentialPrivacyClientSideAdaptiveClipping(
                everyone(), 0, 3, clip_norm_lr=1e-12
            ),
            [adaptiveclipping_mod],
        ),
        (everyone(), [LocalDpMod(0.1, 0, 1, 0.1)]),
    ],
)
def test_flowers_clipping_works_with_our_fedavg(wrapper, mods):
    assert_allclose(answer(wrapper, mods=mods), CLIPPED)


def test_the_noise_of_a_wrapper_goes_into_the_next_round():
    noisy = flower.DifferentialPrivacyServerSideFixedClipping(everyone(lr=1e-9), 3.0, 1.0, 3)
    assert answer(noisy, ArrayRecord([np.full(4000, 5.0)]), 4).std() == pytest.approx(2, rel=0.1)


def noise(message, context, call_next):
    reply = call_next(message, context)
    for name, record in reply.content.array_records.items():
        reply.content[name] = ArrayRecord({k: Array(a.numpy() + 0.1) for k, a in record.items()})
    return reply


def broken(message, context, call_next):
    if message.metadata.message_type == "train":
        raise KeyError("oops")
    return call_next(message, context)


class Shrinking(FedOG):
    def aggregate_train(self, *arguments):
        arrays, metrics = super().aggregate_train(*arguments)
        return ArrayRecord([0.5 * arrays.to_numpy_ndarrays()[0]]), metrics


@pytest.mark.parametrize(
    ("strategy", "options", "cause"),
    [
        (
            flower.DifferentialPrivacyServerSideFixedClipping(AcFedDR(), 0, 0.1, 3),
            {},
            "FixedClipping cannot wrap AcFedDR",
        ),
        (AcFedDR(), {"mods": [LocalDpMod(1, 1, 1, 0.1)]}, "The mod LocalDpMod changes"),
        (FedOG(), {"mods": [noise]}, "The mod noise changes"),
        (FedOG(), {"train_config": ConfigRecord({"lr": 0.1})}, "would ignore 'lr'"),
        (FedOG(), {"evaluate_config": ConfigRecord({"a": 1})}, "evaluate_config"),
        (Shrinking(), {}, "would ignore the changed arrays"),
        (everyone(), {"train_config": ConfigRecord({"lrr": 0.1})}, "reads 'lrr'"),
    ],
)
def test_what_cannot_be_right_is_refused_by_name(strategy, options, cause):
    with pytest.raises(InputError, match=cause):
        start(strategy, **options)


@pytest.mark.parametrize(
    ("mod", "cause"),
    [
        (broken, "mod broken raised KeyError"),
        (fixedclipping_mod, "requires the key 'clipping_norm'"),
    ],
)
def test_a_failing_mod_is_an_error_and_not_the_starting_point(mod, cause):
    with pytest.raises(FedrootError, match=cause):
        start(everyone(), rounds=3, mods=[mod])


def test_a_mod_that_only_looks_sees_every_message_of_a_stateful_method():
    kinds = set()

    def look(message, context, call_next):
        kinds.add(message.metadata.message_type)
        return call_next(message, context)

    assert_allclose(answer(AcFedDR(), mods=[look]), answer(AcFedDR()))
    assert kinds == {"query", "train"}
