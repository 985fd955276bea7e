"""Clients on demand, states on disk, sums in parts and seeds, on the engine `local`."""

# ruff: noqa: NPY002
import itertools
import json
import logging
import random
import sys
import tracemalloc
import weakref

import numpy as np
import pytest

from fedroot import Clients, InputError, strategies
from fedroot._store.packing import Frozen, pack, unpack
from fedroot._wire import Form
from fedroot.data import DataSpec, load
from fedroot.server import Job, RunOptions, Workload, solve
from fedroot.server._engines.blocks import add_blocks, join_blocks
from fedroot.server._engines.memory import Footprint
from fedroot.server._engines.resources import Resources
from tests.games import game

X0 = np.ones(6)


def run(clients, strategy=None, x0=X0, **options):
    strategy = strategy or strategies.AcFedDR(fraction_train=0.5)
    return solve(clients, x0, strategy, **{"rounds": 12, "engine": "local"} | options)


@pytest.mark.parametrize("count", [1, 2, 7, 8, 13, 22])
def test_a_sum_has_the_same_bits_however_it_is_cut(count):
    rng = np.random.default_rng(count)
    form = Form({"a": (50,), "b": (50,)}, precise=frozenset("b"))
    terms = [{key: rng.lognormal(0, 9, 50) for key in "ab"} for _ in range(count)]
    terms[2::5] = [None] * len(terms[2::5])
    whole = pack(form.total(terms))
    for cuts in itertools.combinations_with_replacement(range(count + 1), 2):
        blocks = [
            block
            for first, end in itertools.pairwise([0, *cuts, count])
            for block in add_blocks(form, iter(terms[first:end]), range(first, end), count)
        ]
        assert pack(join_blocks(form, blocks)) == whole
    assert count < 7 or pack(form.total(terms[1:] + terms[:1])) != whole, (
        "the order must matter here"
    )


class Heavy:
    """An operator that holds a megabyte."""

    def __init__(self, client, shared=None):
        self.rows, self.shared = {"data": np.full(125_000, float(client))}, shared

    def __call__(self, x):
        return x - self.rows["data"][0]


def test_clients_on_demand_give_the_answer_of_a_list_within_their_cache():
    alive, loads, most = weakref.WeakSet(), [], 0

    def make(client):
        nonlocal most
        alive.add(operator := Heavy(client))
        loads.append(client)
        most = max(most, len(alive))
        return operator

    found = run(Clients(20, make, cache_mb=5.5))
    np.testing.assert_array_equal(found.x, run(list(map(Heavy, range(20)))).x)
    assert most <= 7 and loads.count(0) == 1 and loads.count(19) > 1


def test_memory_that_clients_share_is_counted_once():
    shared, footprint = np.zeros((20, 125_000)), Footprint()
    own = np.ones(250_000)
    kept = [Heavy(i, shared[i]) for i in range(5)] + [lambda x: own]
    assert [round(footprint.add(item) / 1e6) for item in kept] == [21, 22, 23, 24, 25, 27]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Clients(0, Heavy), "n must be a whole number"),
        (lambda: Clients(3, [Heavy(0)]), "load must be a function"),
        (lambda: Clients(3, Heavy, cache_mb=-1), "cache_mb"),
        (lambda: run(Clients(3, lambda i: Heavy(1 / (2 - i)))), "Client 2 could not be loaded: Ze"),
        (lambda: run(Clients(3, lambda i: None)), "Operator 0 is a NoneType"),
        (lambda: run(game(), client_resources={"num_cpus": 2}), "needs the ray engine"),
        (lambda: run(game(), client_resources={"gpus": 1}), "num_cpus and num_gpus, not 'gpus'"),
        (lambda: run(game(), client_resources={"num_gpus": 1.5}), "whole number or below 1"),
        (lambda: run(game(), client_resources={"num_cpus": 0}), "num_cpus must be"),
        (lambda: run(game(), client_resources=2), "must be a dict"),
    ],
)
def test_bad_arguments_name_their_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


@pytest.mark.parametrize(
    ("cpus", "gpus", "count"),
    [(1, 0, 8), (3, 0, 2), (0.1, 0, 80), (1, 0.4, 4), (1, 2, 1), (1, 3, 0)],
)
def test_how_many_workers_fit_a_node(cpus, gpus, count):
    assert Resources(cpus, gpus).fit({"CPU": 8, "GPU": 2}) == count


def test_without_ray_the_clients_run_here_unless_ray_is_needed(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "ray", None)
    with caplog.at_level(logging.WARNING, "fedroot"):
        np.testing.assert_array_equal(run(game(), engine="ray").x, run(game()).x)
    assert "Ray is not installed" in caplog.text
    with pytest.raises(InputError, match="Ray is not installed"):
        run(game(), engine="ray", client_resources={"num_gpus": 1})


def test_states_on_disk_are_checkpointed_without_coming_into_memory(tmp_path, monkeypatch):
    operators, x0 = [lambda x, a=a: x - a for a in range(60)], np.zeros(20_000)
    strategy = strategies.Scaffold(lr=0.3, epochs=1, fraction_train=0.5)
    whole = run(operators, strategy, x0, rounds=4)
    run(game(), out=tmp_path / "imports")
    monkeypatch.setenv("FEDROOT_STATE_MB", "0.3")
    tracemalloc.start()
    run(operators, strategy, x0, rounds=2, out=tmp_path / "run")
    resumed = run(operators, strategy, x0, rounds=4, out=tmp_path / "run", resume=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(resumed.x, whole.x)
    assert peak < min(path.stat().st_size for path in tmp_path.glob("run/checkpoints/*")) / 2


def test_a_frozen_payload_is_its_packed_bytes():
    theirs = np.arange(3.0)
    view = theirs.view()
    view.flags.writeable = False
    payload = {"a": np.ones((2, 3)).T, "b": view, "c": np.float32(0.1), "d": (1, np.ones(1))}
    frozen, packed = Frozen(payload), pack(payload)
    theirs += 1
    unpack(frozen)["d"].append(2)
    assert bytes(frozen) == packed and pack([frozen, 1]) == pack([packed, 1])
    assert list(map(type, unpack(frozen).values())) == list(map(type, unpack(packed).values()))


def test_global_random_numbers_are_fixed_for_each_client_and_round():
    def draws(seed, outside):
        seen = []

        def noisy(x):
            seen.extend((random.random(), np.random.random()))
            return x - 1

        random.seed(outside), np.random.seed(outside)
        run([noisy] * 4, strategies.FedAvg(lr=0.1, epochs=1, fraction_train=1, seed=seed))
        # The caller's own streams go on undisturbed.
        assert random.random() == random.Random(outside).random()
        assert np.random.random() == np.random.RandomState(outside).random()
        return seen

    first = draws(0, outside=1)
    assert len(set(first)) == len(first) > 2 * 4 * 12
    assert draws(0, outside=2) == first and not set(draws(1, outside=1)) & set(first)


def test_a_client_that_is_loaded_again_has_the_same_random_data():
    clients = Clients(3, lambda i: Heavy(np.random.random() + random.random()), cache_mb=0)
    first, again = ([G(0.0) for G in clients] for _ in range(2))
    assert first == again and len(set(first)) == 3


def client_files(folder, count=4):
    rng = np.random.default_rng(0)
    folder.mkdir()
    for site in range(count):
        X = rng.normal(site, 1, (60, 3))
        table = np.c_[X, X[:, 0] + rng.normal(size=60) > site]
        np.savetxt(folder / f"{site}.csv", table, "%.5g", ",", header="a,b,c,label", comments="")
    return folder


@pytest.mark.parametrize("own_test_file", [False, True])
def test_a_folder_too_large_to_keep_gives_the_same_run(own_test_file, tmp_path, monkeypatch):
    folder = client_files(tmp_path / "sites")
    held = {"test": str(folder / "1.csv")} if own_test_file else {"test_fraction": 0.2}
    options = RunOptions(DataSpec(str(folder), **held), "acfeddr", rounds=5, engine="local")
    records = []
    for out, megabytes in (("kept", "100"), ("read", "0")):
        monkeypatch.setenv("FEDROOT_CACHE_MB", megabytes)
        workload = Workload(options)
        assert isinstance(workload.operators, Clients) == (out == "read")
        Job(workload, options).start(tmp_path / out)
        records.append(json.loads((tmp_path / out / "run.json").read_text()))
        del records[-1]["last"]["seconds"]
    kept, read = records
    assert (
        read["last"] == pytest.approx(kept["last"], rel=1e-14) and "test_accuracy" in read["last"]
    )
    for key in ("fingerprint", "clients", "notes", "held_out"):
        assert read[key] == kept[key]


def test_a_file_that_changes_during_a_run_is_named(tmp_path):
    folder = client_files(tmp_path / "sites")
    data = load(DataSpec(str(folder)), memory=0)
    (folder / "2.csv").write_text((folder / "3.csv").read_text())
    assert data.shards[1].name == "1"
    with pytest.raises(InputError, match=r"2\.csv has changed"):
        data.shards[2]


def test_a_very_large_federation_takes_its_first_step_from_a_sample(monkeypatch):
    operators = [lambda x, a=1 + i % 5: a * x - 1 for i in range(300)]
    both = strategies.FedDR(), strategies.FedDR(preset="theory")
    exact, theory = (run(operators, strategy, rounds=0) for strategy in both)
    monkeypatch.setattr("fedroot.strategies._runtime.federation._SAMPLE", 100)
    rough, same = (run(operators, strategy, rounds=0) for strategy in both)
    assert rough.parameters["beta"] == pytest.approx(exact.parameters["beta"], rel=0.15)
    assert rough.history[0]["bytes_up"] < exact.history[0]["bytes_up"]
    assert same.parameters == theory.parameters
