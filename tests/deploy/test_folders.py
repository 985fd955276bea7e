import contextlib
import json
import shutil
import socket
import ssl
import stat
import subprocess
import threading

import pytest

from fedroot import InputError
from fedroot.server._deploy.hosting import folders, keys
from fedroot.server._deploy.hosting.address import Address


@pytest.fixture
def made(tmp_path):
    address = Address("fl.example.org", 9092)
    return folders.create(address, ["a", "St. Mary's / East", "own"], tmp_path / "d", ["own"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("fl.example.org", "fl.example.org:9092"),
        ("FL.Example.org.:443", "fl.example.org:443"),
        ("https://10.0.0.1:80/", "10.0.0.1:80"),
        ("[fd00::1]:7", "[fd00::1]:7"),
        ("zürich.example", "xn--zrich-kva.example:9092"),
    ],
)
def test_addresses_are_read(text, expected):
    assert str(Address.parse(text)) == expected
    assert Address.parse(expected) == Address.parse(text)


@pytest.mark.parametrize(
    "text", ["", "a:0", "a:65536", "a:b", "a b", "http://a", "10.0.0.256", "a/b"]
)
def test_bad_addresses_are_refused(text):
    with pytest.raises(InputError, match="not an address"):
        Address.parse(text)


def test_the_server_needs_an_address_that_sites_can_dial(tmp_path):
    with pytest.raises(InputError, match="sites cannot connect"):
        folders.create(Address.parse("0.0.0.0"), ["a"], tmp_path / "d")


def test_each_folder_has_only_its_own_secret(made):
    server, sites = made
    secrets = [
        file
        for file in server.path.parent.rglob("*")
        if file.is_file() and b"PRIVATE KEY" in file.read_bytes()
    ]
    assert set(secrets) == {server.key, sites["a"].key, sites["St. Mary's / East"].key}
    assert {stat.S_IMODE(file.stat().st_mode) for file in secrets} == {0o600}
    assert sites["St. Mary's / East"].path.name == "St-Mary-s-East"
    assert server.sites()["a"] == sites["a"].public_key() != server.sites()["St. Mary's / East"]


def test_a_key_that_a_copy_opened_up_is_closed_again(made):
    site = made[1]["a"]
    site.key.chmod(0o644)
    site.public_key()
    assert stat.S_IMODE(site.key.stat().st_mode) == 0o600


def handshake(server, site, name):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(server.certificate, server.key)
    trust = site.trust()
    trust.verify_flags |= ssl.VERIFY_X509_STRICT  # the default from Python 3.13 on
    left, right = socket.socketpair()
    with context.wrap_socket(left, server_side=True, do_handshake_on_connect=False) as served:
        served.settimeout(20)
        thread = threading.Thread(target=serve, args=[served])
        thread.start()
        try:
            with trust.wrap_socket(right, server_hostname=name) as client:
                return client.recv(2)
        finally:
            thread.join()


def serve(connection):
    with contextlib.suppress(OSError):  # The other end may refuse the certificate.
        connection.sendall(b"ok")


def test_a_site_trusts_its_server_under_its_name_only(made, tmp_path):
    server, sites = made
    assert handshake(server, sites["a"], "fl.example.org") == b"ok"
    with pytest.raises(ssl.SSLCertVerificationError):
        handshake(server, sites["a"], "other.example.org")
    stranger, _ = folders.create(server.address, ["a"], tmp_path / "other")
    with pytest.raises(ssl.SSLCertVerificationError):
        handshake(stranger, sites["a"], "fl.example.org")


def test_a_site_makes_its_own_key(made):
    server, sites = made
    site = sites["own"]
    assert server.sites()["own"] is None
    with pytest.raises(InputError, match="keygen"):
        site.public_key()
    public = site.make_key()
    with pytest.raises(InputError, match="--replace"):
        site.make_key()
    mailed = b"\xef\xbb\xbf" + public.encode() + b" me@site\r\n"
    server.admit("own", keys.parse_public_key(mailed, "site.pub"))
    assert server.sites()["own"] == site.public_key() == public
    with pytest.raises(InputError, match="key of own"):
        server.admit("a", public)
    with pytest.raises(InputError, match="private key"):
        keys.parse_public_key(site.key.read_bytes(), "site.key")
    with pytest.raises(InputError, match="not an ECDSA public key"):
        keys.parse_public_key(b"\xff\x00", "site.pub")


@pytest.mark.skipif(not shutil.which("ssh-keygen"), reason="needs ssh-keygen")
def test_a_key_from_ssh_keygen_is_taken(made):
    site = made[1]["own"]
    subprocess.run(["ssh-keygen", "-qt", "ecdsa", "-N", "", "-f", site.key], check=True)
    sent = site.key.with_suffix(".key.pub").read_bytes()
    assert keys.parse_public_key(sent, "site.key.pub") == site.public_key()


@pytest.mark.parametrize(
    ("names", "own", "match"),
    [(["a", "a"], [], "twice"), (["a\nb"], [], "one line"), (["a"], ["b"], "no site 'b'")],
)
def test_bad_names_write_nothing(tmp_path, names, own, match):
    with pytest.raises(InputError, match=match):
        folders.create(Address("h", 1), names, tmp_path / "d", own)
    assert not (tmp_path / "d").exists()


def test_keys_are_never_overwritten(made):
    server, sites = made
    before = server.key.read_bytes(), sites["a"].key.read_bytes()
    with pytest.raises(InputError, match="not an empty folder"):
        folders.create(server.address, ["a"], server.path.parent)
    with pytest.raises(InputError, match="not an empty folder"):
        server.add_site("b", sites["a"].path)
    assert before == (server.key.read_bytes(), sites["a"].key.read_bytes())
    assert "b" not in server.sites()


def test_wrong_damaged_and_newer_folders_are_told_apart(made):
    server, sites = made
    with pytest.raises(InputError, match="is a site's folder"):
        folders.ServerFolder.open(sites["a"].path)
    with pytest.raises(InputError, match=r"Give .*server"):
        folders.open_folder(server.path.parent)
    file = server.path / "deployment.json"
    file.write_text(json.dumps({"format": 3}))
    with pytest.raises(InputError, match=r"format 3\. Upgrade fedroot"):
        folders.open_folder(server.path)
    for damage in ("{", "[]", json.dumps({"format": 1, "role": "server"})):
        file.write_text(damage)
        with pytest.raises(InputError, match="damaged"):
            folders.open_folder(server.path)
