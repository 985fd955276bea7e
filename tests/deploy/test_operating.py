"""Listing and cancelling runs, claiming their folders, and sites that are slow, away or large."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest
from flwr.app import Message

from fedroot import InputError
from fedroot._flower import ensure_identity
from fedroot._wire import decode, encode, unwrap, wrap
from fedroot.server import RunFolder, progress
from fedroot.server._deploy import delivery
from fedroot.server._deploy.hosting import folders
from fedroot.server._deploy.hosting.address import Address
from fedroot.server._deploy.hosting.gate import LARGEST_BODY
from fedroot.server._deploy.hosting.offer import choose_data
from fedroot.server._deploy.run_list import Entry
from tests.command import fedroot


@pytest.fixture
def made(tmp_path):
    return folders.create(Address.parse("localhost"), ["a"], tmp_path / "deployment")


def test_a_live_runs_folder_is_refused_to_others(made, tmp_path):
    server, out = made[0].path, tmp_path / "new" / "out"
    first, second = Entry(server, "ab12"), Entry(server, "cd34")
    with first.claimed(out, "fedog"):
        refused = pytest.raises(InputError, match="ab12 is live in")
        with refused, second.claimed(tmp_path / "new" / ".." / "new" / "out", "fedog"):
            pass
    assert [entry.id for entry in Entry.all(server)] == ["ab12"]
    assert not (tmp_path / "new").exists()
    refused = pytest.raises(InputError, match="Another process is running")
    with RunFolder(out).locked(), refused, second.claimed(out, "fedog"):
        pass
    with second.claimed(out, "fedog"):
        assert Entry.find(server, str(out)).id == "cd34"


def test_runs_are_listed_and_cancelled(made, tmp_path, capsys):
    server, entry = made[0].path, Entry(made[0].path, "0123456789")
    assert fedroot("deploy", "runs", server) == 0
    assert "No run" in capsys.readouterr().out
    began = threading.Event()

    def run():
        with entry.claimed(tmp_path / "out", "fedog"):
            entry.update(status="running", round=7)
            began.set()
            while not entry.is_cancelled():
                threading.Event().wait(0.01)

    threading.Thread(target=run, daemon=True).start()
    began.wait()

    def listed():
        assert fedroot("deploy", "runs", server) == 0
        name, _, _, *rest = capsys.readouterr().out.splitlines()[-1].split()
        return [name, *rest]

    assert listed() == ["01234567", "fedog", "running", "7", str(tmp_path / "out")]
    assert fedroot("deploy", "cancel", server, "9") == 2
    assert fedroot("deploy", "cancel", server, "012") == 0
    assert "Cancelled 01234567 after round 7" in capsys.readouterr().out
    assert listed()[2] == "cancelled"
    assert fedroot("deploy", "cancel", server, tmp_path / "out") == 2
    assert "already ended" in capsys.readouterr().err
    with entry.claimed(tmp_path / "out", "fedog"):
        assert listed()[2] == "waiting"
    assert listed()[2] == "interrupted"  # Whoever held it is gone.


def test_a_site_offers_one_file_or_several_by_name(made, tmp_path, monkeypatch):
    site = made[1]["a"]
    monkeypatch.chdir(tmp_path)
    one, other, empty = (tmp_path / name for name in ("one.csv", "year=2020.csv", "empty.csv"))
    one.write_text("a,b\n1,2\n"), other.write_text("a,b\n1,2\n"), empty.touch()
    assert choose_data(site, ["year=2020.csv"]) == {"": str(other)}
    both = {"heart": str(one), "lung": str(other)}
    assert choose_data(site, ["heart=one.csv", "lung=year=2020.csv"]) == both
    for given, said in [
        (["one.csv", "year=2020.csv"], "need a name each"),
        (["x=one.csv", "x=one.csv"], "named 'x'"),
        (["x=one.csv", "y=nowhere.csv"], "not a file"),
        (["empty.csv"], "is empty"),
    ]:
        with pytest.raises(InputError, match=said):
            choose_data(site, given)
    assert choose_data(site, []) == both


@pytest.mark.parametrize("large", ["é" * LARGEST_BODY, bytes(LARGEST_BODY + 1)], ids=type)
def test_no_piece_of_a_large_summary_exceeds_what_the_server_takes(large):
    from flwr.supercore.inflatable.inflatable_object import get_all_nested_objects

    payload = {"summary": large[: LARGEST_BODY // 2] * 2, "x": np.arange(3.0), "ticket": 5}
    content = wrap(encode(payload))
    pieces = get_all_nested_objects(content).values()
    assert max(len(piece.deflate()) for piece in pieces) < LARGEST_BODY / 2
    np.testing.assert_equal(decode(unwrap(content)), payload)


class SilentGrid:
    """Its nodes never answer."""

    def __init__(self, connected):
        self.connected, self.pushed = connected, []

    def get_nodes(self):
        return [SimpleNamespace(node_id=n, last_activated_at=t) for n, t in self.connected.items()]

    def push_messages(self, messages):
        self.pushed += [message.metadata.dst_node_id for message in messages]
        return [f"to {message.metadata.dst_node_id}" for message in messages]

    def pull_messages(self, receipts):
        return []


@pytest.mark.parametrize("afterwards", [{}, {5: "later"}], ids=["away", "restarted"])
def test_nothing_is_sent_to_or_awaited_from_an_absent_site(tmp_path, monkeypatch, afterwards):
    monkeypatch.setattr(delivery, "ROLL_CALL_SECONDS", 0)
    ensure_identity()
    grid, awaited = SilentGrid({5: "at first"}), []

    def waiting(nodes, seconds):
        awaited.append(nodes)
        grid.connected = afterwards

    messages = [Message(encode({}), node, "train") for node in (5, 6)]
    assert delivery.Delivery(grid, tmp_path).deliver(messages, 5, waiting) == []
    assert (grid.pushed, awaited) == ([5], [[5]])


def test_progress_dates_a_residual_that_is_not_new(capsys):
    with progress("fedog", 7) as show:
        show({"round": 5, "residual": 0.25})
        show({"round": 7, "residual": np.nan})
    assert capsys.readouterr().err.splitlines() == [
        "fedog: round 5/7, residual 2.50e-01",
        "fedog: round 7/7, last residual 2.50e-01 in round 5",
    ]
