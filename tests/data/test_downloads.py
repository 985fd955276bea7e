"""Named data sets, fetched from a server on this machine."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from fedroot import InputError
from fedroot.data._formats import named
from tests.data.tables import loaded, write

CONTENT = b"-1 1:1\n1 2:1\n" * 50


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        status, body, length = self.server.reply
        self.send_response(status)
        self.send_header("Content-Length", str(length or len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    server = HTTPServer(("127.0.0.1", 0), Handler)
    server.requests, server.reply = [], (200, CONTENT, None)
    thread = threading.Thread(target=server.serve_forever, args=(0.01,))
    thread.start()
    sets = {
        "pinned": named.Published("p", 100, 2, hashlib.sha256(CONTENT).hexdigest(), test="shaped"),
        "shaped": named.Published("s", 100, 2),
    }
    monkeypatch.setattr(named, "PUBLISHED", sets)
    monkeypatch.setattr(named, "BASE_URL", f"http://127.0.0.1:{server.server_port}/")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("FEDROOT_DATA", raising=False)
    monkeypatch.chdir(tmp_path)
    yield server
    server.shutdown()
    thread.join()
    server.server_close()


def cached(tmp_path):
    return [path.name for path in (tmp_path / "cache" / "fedroot").iterdir()]


def test_downloads_once_with_progress(server, tmp_path, capsys):
    first, second = loaded("pinned"), loaded("pinned")
    assert first.fingerprint == second.fingerprint == loaded(tmp_path / "a", CONTENT).fingerprint
    assert (server.requests, cached(tmp_path)) == (["/p"], ["p"])
    assert "Downloading p" in capsys.readouterr().err


def test_the_test_file_is_used_once_it_is_at_hand():
    assert not loaded("pinned").test
    assert loaded("pinned", test="shaped").test
    assert loaded("pinned").test


@pytest.mark.parametrize(
    ("name", "reply", "reason"),
    [
        ("pinned", (200, CONTENT.replace(b"2:1", b"2:2"), None), "checksum"),
        ("pinned", (200, CONTENT[:99], len(CONTENT)), "closed after 99"),
        ("pinned", (404, b"", None), "Not Found"),
        ("shaped", (200, CONTENT[:130], None), "20 rows"),
        ("shaped", (200, b"<html>Sign in</html>", None), "line 1"),
    ],
)
def test_a_bad_download_leaves_nothing(server, tmp_path, name, reply, reason):
    server.reply = reply
    with pytest.raises(InputError, match=reason):
        loaded(name)
    assert cached(tmp_path) == []


def test_offline_says_which_file_to_put_where(server, tmp_path):
    server.shutdown()
    server.server_close()
    with pytest.raises(InputError) as error:
        loaded("pinned")
    path = tmp_path / "cache" / "fedroot" / "p"
    for fact in (named.BASE_URL + "p", str(path), "FEDROOT_DATA"):
        assert fact in str(error.value)
    path.write_bytes(CONTENT)
    assert len(loaded("pinned").shards) == 10


def test_fedroot_data_is_read_and_checked(server, tmp_path, monkeypatch):
    monkeypatch.setenv("FEDROOT_DATA", str(write(tmp_path / "sets" / "p", CONTENT).parent))
    assert len(loaded("pinned").shards) == 10
    write(tmp_path / "sets" / "p", CONTENT[:130])
    with pytest.raises(InputError, match="checksum"):
        loaded("pinned")
    assert server.requests == []


def test_a_users_file_hides_a_name_but_a_run_does_not(tmp_path):
    write(tmp_path / "diabetes" / "run.json", "{}")
    write(tmp_path / "digits", CONTENT)
    assert [len(loaded(name).preparation.features) for name in ("diabetes", "digits")] == [10, 2]
    with pytest.raises(InputError, match=r"no such file or folder.*breast-cancer"):
        loaded("breast_cancer")
