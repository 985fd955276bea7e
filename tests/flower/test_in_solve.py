"""Flower's own strategies in `solve`, against their definitions."""

import threading

import numpy as np
import pytest
from flwr.app import ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import strategy as flower
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import trim_mean

from fedroot import InputError, solve
from fedroot.resolvents import Box
from fedroot.strategies import AcFedDR, FedAvg, FedProx, FlowerStrategy, Scaffold
from tests.command import fedroot, history
from tests.strategies.test_baselines import regressions

CENTRES = np.random.default_rng(0).normal(size=(10, 2)) * [1, 3] + 2
CLIENTS = [lambda x, a=a: x - a for a in CENTRES]
Private = flower.DifferentialPrivacyServerSideFixedClipping


def run(strategy, rounds=8, clients=CLIENTS, size=2, **options):
    return solve(clients, np.zeros(size), strategy, rounds=rounds, engine="local", **options)


def one_step(strategy, **options):
    return FlowerStrategy(strategy, lr=0.3, epochs=1, **options)


def ends(x, cohort, lr=0.3):
    return x - lr * (x - CENTRES[cohort])


def krum(points):
    distances = np.sort(((points[:, None] - points) ** 2).sum(axis=2), axis=1)
    return points[distances[:, 1 : len(points) - 2].sum(axis=1).argmin()]


@pytest.mark.parametrize(
    ("strategy", "combine"),
    [
        (flower.FedAvg(fraction_train=0.5), lambda points: points.mean(axis=0)),
        (flower.FedMedian(fraction_train=0.5), lambda points: np.median(points, axis=0)),
        (flower.FedTrimmedAvg(fraction_train=0.5, beta=0.2), lambda points: trim_mean(points, 0.2)),
        (flower.Krum(fraction_train=0.5, num_malicious_nodes=1), krum),
    ],
)
def test_each_combines_the_local_steps_of_our_cohorts(strategy, combine):
    result, x = run(one_step(strategy, seed=3)), np.zeros(2)
    assert result.cohorts == run(AcFedDR(fraction_train=0.5, seed=3)).cohorts
    for cohort in result.cohorts:
        x = combine(ends(x, cohort))
    assert_allclose(result.x, x, atol=1e-12)
    assert strategy.fraction_train == 0.5


def test_server_momentum_follows_its_definition():
    result = run(one_step(flower.FedAvgM(fraction_train=0.3, server_momentum=0.7)))
    x, velocity = np.zeros(2), 0
    for cohort in result.cohorts:
        velocity = 0.7 * velocity + x - ends(x, cohort).mean(axis=0)
        x = x - velocity
    assert_allclose(result.x, x, atol=1e-12)


def test_the_median_needs_no_settings():
    clients = [lambda x, a=a: x - a for a in (1.0, 2.0, 3.0, 4.0, 100.0)]
    result = run(flower.FedMedian(fraction_evaluate=0), 200, clients, 1)
    assert result.x == pytest.approx(3, abs=0.01) and result.strategy == "FedMedian"


@pytest.mark.parametrize(("fraction", "balance"), [(1, None), (0.5, False)])
def test_our_fedavg_equals_flowers_on_unequal_clients(fraction, balance):
    _, clients, _ = regressions([3, 10, 50, 120])
    local = {"lr": 0.01, "balance": balance, "fraction_train": fraction}
    ours, theirs = (
        run(s, 6, clients, 3) for s in (FedAvg(**local), FlowerStrategy(flower.FedAvg(), **local))
    )
    assert ours.cohorts == theirs.cohorts
    assert_allclose(ours.x, theirs.x, atol=1e-12)


def test_flowers_fedprox_is_ours():
    theirs = FlowerStrategy(flower.FedProx(proximal_mu=0.5), lr=0.1)
    assert_allclose(run(theirs).x, run(FedProx(lr=0.1, mu=0.5, fraction_train=1)).x, atol=1e-12)


def test_q_fedavg_gets_the_losses_and_a_resolvent_is_applied():
    _, clients, _ = regressions([20] * 4)
    fair = run(FlowerStrategy(flower.QFedAvg(0.05), resolvent=Box(0, 0.05)), 2, clients, 3)
    assert fair.parameters["lr"] == 0.05 and fair.x.min() >= 0 and fair.x.max() == 0.05
    assert fair.history[1]["train_loss"] == pytest.approx(fair.history[0]["objective"])


@pytest.mark.parametrize("kind", [flower.FedAdam, flower.FedYogi, flower.FedAdagrad])
def test_it_resumes_and_can_be_run_again(kind, tmp_path):
    strategy = kind(fraction_train=0.5, eta=0.5)
    whole = run(strategy, 12, dropout=0.1)
    assert strategy.m_t is not None
    assert_array_equal(run(strategy, 12, dropout=0.1).x, whole.x)
    run(kind(fraction_train=0.5, eta=0.5), 5, dropout=0.1, out=tmp_path)
    with pytest.raises(InputError, match=r"began with eta=0\.5"):
        run(kind(fraction_train=0.5, eta=0.1), 12, dropout=0.1, out=tmp_path, resume=True)
    resumed = run(kind(fraction_train=0.5, eta=0.5), 12, dropout=0.1, out=tmp_path, resume=True)
    assert_array_equal(resumed.x, whole.x)


class Halving(flower.FedAvg):
    """Halves the step in each round, and asks the two nodes with the lowest ids."""

    def configure_train(self, server_round, arrays, config, grid):
        config["lr"] /= 2
        content = RecordDict({"arrays": arrays, "config": config})
        return [Message(content, node, "train") for node in sorted(grid.get_node_ids())[:2]]

    def aggregate_train(self, server_round, replies):
        self.seen = {**getattr(self, "seen", {}), server_round: len(replies)}
        return super().aggregate_train(server_round, replies)[0], MetricRecord({"heard": 2})


def test_a_subclass_chooses_its_nodes_and_steps_and_resumes(tmp_path):
    run(one_step(Halving()), 2, out=tmp_path)
    strategy, x = Halving(), np.zeros(2)
    result = run(one_step(strategy), 4, out=tmp_path, resume=True)
    for number in range(1, 5):
        x = ends(x, [0, 1], 0.3 / 2**number).mean(axis=0)
    assert_allclose(result.x, x, atol=1e-12)
    assert result.cohorts == [[0, 1]] * 4 and strategy.seen == dict.fromkeys(range(1, 5), 2)
    assert result.history[-1]["train_heard"] == 2


def test_state_that_cannot_be_stored_is_named_on_resuming(tmp_path):
    strategy = flower.FedAvg()
    strategy.lock = threading.Lock()
    run(strategy, 2, out=tmp_path)
    with pytest.raises(InputError, match=r"FedAvg\.lock holds a lock"):
        run(strategy, 4, out=tmp_path, resume=True)


def test_an_overridden_hook_of_our_fedavg_is_called():
    class FirstOnly(FedAvg):
        def aggregate_train(self, server_round, replies):
            return super().aggregate_train(server_round, replies[:1])

    result, x = run(FirstOnly(lr=0.3, epochs=1, fraction_train=0.4)), np.zeros(2)
    for cohort in result.cohorts:
        x = ends(x, cohort[0])
    assert_allclose(result.x, x, atol=1e-12)


@pytest.mark.parametrize("inner", [FedAvg(fraction_train=1), flower.FedAvg()])
def test_a_privacy_wrapper_clips_and_draws_its_noise_in_secret(inner):
    clients = [lambda x: x - 100] * 3
    assert_allclose(run(Private(inner, 0.0, 0.1, 3), 12, clients).x, 1.2 / np.sqrt(2))
    noisy = Private(inner, 1.0, 0.1, 3)
    assert run(noisy, 1, clients).x[0] != run(noisy, 1, clients).x[0]
    seeded = FlowerStrategy(noisy, noise_seed=1)
    assert run(seeded, 1, clients).x[0] == run(seeded, 1, clients).x[0]


def subclass(base, **hooks):
    return type("Own", (base,), hooks)


def personal(self, server_round, arrays, config, grid):
    contents = {n: {"a": arrays, "c": ConfigRecord({"lr": 1 / n})} for n in grid.get_node_ids()}
    return [Message(RecordDict(content), node, "train") for node, content in contents.items()]


@pytest.mark.parametrize(
    ("strategy", "cause"),
    [
        (Private(AcFedDR(), 0, 1, 2), "ServerSideFixedClipping cannot wrap AcFedDR"),
        (Private(Scaffold(), 0, 1, 2), "cannot wrap Scaffold"),
        (Private(FedAvg(), 1, 1, 5), "num_sampled_clients=5, but a cohort has 2"),
        (flower.DifferentialPrivacyClientSideFixedClipping(FedAvg(), 0, 1, 2), "clipping mod"),
        (subclass(AcFedDR, aggregate_train=lambda *_: None)(), r"Own\.aggregate_train would never"),
        (subclass(FedAvg, start=lambda *_: None)(), r"Own\.start would be ignored"),
        (subclass(flower.FedAvg, aggregate_evaluate=lambda *_: None)(), "aggregate_evaluate"),
        (subclass(flower.FedAvg, configure_train=personal)(), "different messages"),
        (flower.FedAvg(fraction_evaluate=0.5), "fraction_evaluate"),
        (flower.FedAvg(min_available_nodes=11), "min_available_nodes=11"),
        (flower.FedXgbBagging(), "FedXgbBagging exchanges XGBoost's trees"),
        (flower.Bulyan(num_malicious_nodes=2), "fewer than 11 replies, and a cohort has 10"),
        (flower.FedAvg, "not <class"),
    ],
)
def test_what_cannot_be_right_is_refused_by_name(strategy, cause):
    with pytest.raises(InputError, match=cause):
        run(strategy)


def test_single_replies_cannot_be_masked():
    with pytest.raises(InputError, match="FedMedian reads each client's reply"):
        run(flower.FedMedian(), secure=True)


@pytest.mark.parametrize(
    "name", ["fedavgm", "fedadam", "fedyogi", "fedadagrad", "fedmedian", "trimmed-mean", "krum"]
)
def test_the_command_line_has_names_for_them(name, tmp_path):
    options = "--engine", "local", "--rounds", 4, "--set", "epochs=1", "--out", tmp_path
    assert fedroot("run", "breast-cancer", "--strategy", name, *options) == 0
    assert fedroot("resume", tmp_path, "--rounds", 10) == 0
    first, *_, last = history(tmp_path)
    assert float(last["objective"]) < 0.9 * float(first["objective"])
