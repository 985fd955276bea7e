"""The ServerApp and the sites' ClientApp against each other, without Flower's processes."""

import copy
import math
import shutil
from dataclasses import replace

import numpy as np
import pytest

from fedroot._algorithms import ALGORITHMS
from fedroot._wire.records import decode, encode
from fedroot._wire.single_record import LARGEST, unwrap, wrap
from fedroot.clients._site import store as _site_store
from fedroot.server._deploy.job import Order
from fedroot.server._jobs.options import RunOptions
from tests.command import record
from tests.conftest import ROOT
from tests.deploy.helpers import history, simulate, solution
from tests.deploy.network import pooled_root


def column(out, name):
    return np.array([row[name] for row in history(out)])


@pytest.mark.parametrize("strategy", ALGORITHMS)
def test_each_strategy_gives_the_simulated_run(net, strategy):
    options = net.options(strategy, {"test_fraction": 0.25}, fraction=0.67, l1=0.01)
    simulated = simulate(options, net.root / "simulated")
    assert net.run(options) == ("finished", record(simulated)["message"])
    np.testing.assert_allclose(solution(net.out), solution(simulated), rtol=0, atol=1e-12)
    for name in ("residual", "objective", "accuracy", "test_accuracy"):
        np.testing.assert_allclose(column(net.out, name), column(simulated, name), atol=1e-12)
    ours, theirs = record(net.out), record(simulated)
    assert ours.keys() >= theirs.keys() - {"directory"}  # which the command line adds
    assert all(ours[key] == theirs[key] for key in ("model", "clients", "classes"))
    assert ours["held_out"]["rows"] == theirs["held_out"]["rows"]
    binned, exact = (each["held_out"]["overall"].pop("auc") for each in (ours, theirs))
    assert binned == pytest.approx(exact, abs=2e-3)  # One pair of rows may share a bin.
    assert ours["held_out"]["overall"] == pytest.approx(theirs["held_out"]["overall"], abs=1e-14)
    for name, scores in theirs["held_out"]["clients"].items():
        assert ours["held_out"]["clients"][name] == pytest.approx(scores, abs=1e-14)
    page = (ROOT / "docs" / "reference" / "site.md").read_text()
    fields = {key.partition(":")[0].split(".")[-1] for *_, reply in net.sent for key in reply}
    assert [key for key in fields if f"`{key}`" not in page] == [], "the reference omits these"
    assert {p.name for p in net.out.iterdir()} == {p.name for p in simulated.iterdir()}


@pytest.mark.parametrize("problem", ["softmax", "least-squares", "svm", "robust-logistic", "mlp"])
def test_each_problem_runs_on_sparse_files(net, problem):
    if problem == "mlp":
        pytest.importorskip("torch")
    rng = np.random.default_rng(0)
    for name, file in net.files.items():
        width, labels = 2 + len(name), 3 if problem == "softmax" else 2
        lines = [f"{i % labels} 1:{rng.normal()} {width}:{rng.normal()}\n" for i in range(30)]
        net.files[name] = file.rename(file.with_suffix(".svm"))
        net.files[name].write_text("".join(lines))
    options = net.options("auto", rounds=4)
    options = replace(options, data=replace(options.data, target=None, problem=problem))
    assert net.run(options)[0] == "finished"
    simulated = simulate(options, net.root / "simulated")
    np.testing.assert_allclose(solution(net.out), solution(simulated), rtol=0, atol=1e-9)


@pytest.mark.parametrize(("size", "records"), [(5, 1), (LARGEST, 2)])
def test_only_small_messages_travel_as_one_piece(size, records):
    payload = {"x": np.arange(size, dtype="f4"), "k": 2**62, "p": 0.1, "on": True, "verb": "é"}
    wrapped = wrap(encode(payload))
    assert len(wrapped) == records
    np.testing.assert_equal(decode(unwrap(wrapped)), payload)
    assert decode(unwrap(wrapped))["x"].dtype == "f4"
    assert decode(unwrap(encode({"parcel": b"damaged"}))) == {"parcel": b"damaged"}


def test_evaluation_rounds_are_counted_apart(net):
    net.run(net.options(rounds=5))
    often = column(net.out, "bytes_up")
    assert [round_ for name, verb, round_, _ in net.sent if (name, verb) == ("a", "Evaluate")] == [
        *(0, 2, 4, 5)
    ]
    spent = np.nansum(column(net.out, "evaluation_bytes"))
    assert record(net.out)["evaluations"] == {"rounds": 4, "bytes": spent}
    net.run(net.options(rounds=5, score_every=100), overwrite=True)
    assert record(net.out)["evaluations"] == {"rounds": 2, "bytes": spent / 2}
    np.testing.assert_array_equal(column(net.out, "bytes_up"), often)


def test_a_round_does_not_read_the_file(net):
    net.before = lambda name, verb, k: k == 1 and net.files[name].unlink(missing_ok=True)
    assert net.run(net.options()) == ("finished", "")
    assert list(column(net.out, "replies")) == [3] * 7


@pytest.mark.parametrize("strategy", ["newton", "feddr"])
@pytest.mark.parametrize("fault", ["lost replies", "damaged state", "wiped disk"])
def test_faults_leave_the_root_alone(net, strategy, fault):
    done = set()

    def strike(name, verb, k):
        if name != "b" or k not in (2, 5) or k in done:
            return None
        done.add(k)
        if fault == "damaged state":
            (state,) = (net.root / "b").glob("runs/*/state.bin")
            state.write_bytes(state.read_bytes()[:-9])
        elif fault == "wiped disk":
            shutil.rmtree(net.root / "b")
        net.restart()
        return "lose" if fault == "lost replies" else None

    net.after = strike
    assert net.run(net.options(strategy, rounds=200, score_every=10, tol=1e-9))[0] == "converged"
    assert done == {2, 5}
    assert 2 in column(net.out, "replies")
    np.testing.assert_allclose(solution(net.out), pooled_root(net, net.files), atol=1e-7)


@pytest.mark.parametrize("strategy", ["newton", "acfeddr", "fedog", "scaffold"])
@pytest.mark.parametrize("verb", ["step", "Evaluate"])
def test_a_server_that_dies_after_a_site_moved_resumes_exactly(net, strategy, verb):
    options = net.options(strategy, rounds=5)

    def die(name, asked, k):
        if (name, k) == ("b", 4) and (asked == "Evaluate") == (verb == "Evaluate"):
            raise SystemExit

    net.after = die
    with pytest.raises(SystemExit):
        net.run(options)
    assert record(net.out)["status"] == "interrupted"
    net.after = lambda *_: None
    for rounds, more in (5, {}), (8, {"rounds": 8}):
        simulated = simulate(replace(options, rounds=rounds), net.root / f"simulated-{rounds}")
        assert net.resume(**more) == ("finished", record(simulated)["message"])
    np.testing.assert_allclose(solution(net.out), solution(simulated), rtol=0, atol=1e-12)
    assert list(column(net.out, "round")) == list(range(9))
    assert "already at round 8" in net.resume(rounds=7)[1]


@pytest.mark.parametrize("strategy", ["newton", "feddr"])
def test_a_site_that_is_gone_is_named_and_can_be_left_out(net, strategy):
    net.before = lambda name, verb, k: k == 3 and net.away.add("b")
    options = net.options(strategy, rounds=200, score_every=5, tol=1e-9)
    net.order = Order(str(net.out), options, sorted(net.files), patience=0.2)
    status, message = net.carry_out(net.order)
    assert (status, record(net.out)["status"]) == ("incomplete", "incomplete")
    assert "site 'b' gave no answer" in message
    assert "no answer from site 'b'" in net.remarks
    assert math.isnan(history(net.out)[-1]["residual"])
    assert message.endswith("--without b.")
    assert net.resume()[1].startswith("No connection from 'b' in 0.2 s.")
    before = history(net.out)

    net.order = replace(net.order, patience=30)
    status, message = net.resume(without=["b"])
    assert status == "converged"
    assert "Without b" in message
    assert message == record(net.out)["message"]
    assert [client["name"] for client in record(net.out)["clients"]] == ["a", "c c"]
    np.testing.assert_allclose(solution(net.out), pooled_root(net, ["a", "c c"]), atol=1e-7)
    np.testing.assert_equal(history(net.out)[: len(before)], before)
    assert (np.diff(column(net.out, "bytes_up")) > 0).all()
    assert "Without b" in net.resume()[1]


def test_a_site_that_keeps_crashing_is_given_up_on_with_its_reason(net):
    net.before = lambda name, verb, k: "crash" if (name, verb) == ("a", "Describe") else None
    status, message = net.run(net.options())
    assert status == "incomplete"
    assert "site 'a' failed 5 requests in a row: No module named 'torch'" in message


def test_resume_refuses_changed_data(net):
    net.run(net.options())
    before, original = record(net.out), net.files["b"].read_text()
    net.files["b"].write_text(original.replace("yes", "no", 1))
    status, message = net.resume(rounds=8)
    assert status == "failed"
    assert message.startswith("Site 'b': b.csv has changed")
    assert record(net.out) == before
    net.files["b"].write_text(original)
    assert net.resume(rounds=8)[0] == "finished"


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        (",ill", ",sick", ["Site 'b'", "no column 'ill'"]),
        ("a,b,", "a,z,", ["site 'b'", "no column 'b'"]),
    ],
)
def test_a_file_that_does_not_fit_is_named_and_costs_no_earlier_run(net, old, new, said):
    net.run(net.options())
    before = record(net.out)
    net.files["b"].write_text(net.files["b"].read_text().replace(old, new, 1))
    status, message = net.run(net.options(), overwrite=True)
    assert status == "failed"
    assert all(part in message for part in said), message
    assert str(net.root) not in message
    assert record(net.out) == before


def test_a_strategy_that_does_not_fit_writes_nothing(net):
    status, message = net.run(net.options("fedog", {"problem": "svm"}))
    assert status == "failed"
    assert "set-valued" in message
    assert not net.out.exists()


def test_every_site_with_another_version_is_named(net):
    net.version = "9.9"
    status, message = net.run(net.options())
    assert status == "failed"
    assert [line[:8] for line in message.splitlines()] == ["Site 'a'", "Site 'b'", "Site 'c "]


def test_a_cell_that_fits_no_feature_stays_in_the_sites_log(net, capsys):
    lines = net.files["b"].read_text().splitlines()
    lines[5] = "Doe" + lines[5][lines[5].index(",") :]
    net.files["b"].write_text("\n".join(lines))
    assert net.run(net.options())[0] == "finished"
    assert "'Doe'" in capsys.readouterr().out
    assert "Site 'b': some cells of 'a' fit no feature" in net.remarks
    assert "Doe" not in repr(net.sent)


def test_a_stopped_run_can_go_on(net):
    net.after = lambda name, verb, k: k == 3 and net.spool.ask_to_stop()
    assert net.run(net.options())[0] == "interrupted"
    assert history(net.out)[-1]["round"] == 3
    assert net.resume() == ("finished", "")


def test_a_site_keeps_few_copies_of_its_rows_and_all_private(net):
    for _ in range(5):
        net.run(net.options(rounds=1), overwrite=True)
    files = list((net.root / "a").glob("runs/*/*"))
    assert (
        sorted(file.name for file in files)
        == ["plan.bin"] * 5 + ["rows.bin"] * 3 + ["state.bin"] * 5
    )
    assert (net.root / "a" / "runs" / net.id / "rows.bin") in files
    assert {file.stat().st_mode & 0o777 for file in files} == {0o600}


def test_state_of_a_newer_format_is_refused_and_kept(net, monkeypatch):
    net.run(net.options())
    store = _site_store.Store(net.root / "a", net.id)
    state = copy.deepcopy(store.read("state"))
    with monkeypatch.context() as patch:
        patch.setattr(_site_store, "FORMAT", 2)
        store.write("state", state)
    written = (store.folder / "state.bin").read_bytes()
    status, message = net.resume(rounds=20)
    assert status == "incomplete"
    assert "format 2. Upgrade fedroot" in message
    assert (store.folder / "state.bin").read_bytes() == written


def test_a_deployed_run_of_the_first_release_goes_on(net):
    """Its sites have no policy and no plan, and the server has their files' plain digests."""
    shutil.copytree(ROOT / "tests/stored/format-1/deployed", net.root, dirs_exist_ok=True)
    stored = record(net.out)
    options, key = RunOptions.from_json(stored["options"]), stored["deployment"]["id"]
    net.order = Order(str(net.out), options, sorted(net.files), patience=30, id=key)
    original = net.files["b"].read_bytes()
    net.files["b"].write_bytes(original.replace(b"yes", b"no", 1))
    assert "b.csv has changed" in net.resume(rounds=8)[1]
    net.files["b"].write_bytes(original)
    assert net.resume(rounds=8)[0] == "finished"
    assert list(column(net.out, "replies")) == [3] * 9
    np.testing.assert_allclose(solution(net.out), np.load(net.root / "expected.npy"), atol=1e-12)
