"""Deployment folders, site state and runs as the first release stored them.

The samples have no private keys, so new ones are made.
"""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from fedroot.clients import Policy, check_site, offered
from fedroot.server import stored_options
from fedroot.server._deploy.hosting import folders
from fedroot.server._deploy.hosting.offer import choose_data
from fedroot.server._deploy.job import Order
from tests.command import record
from tests.conftest import ROOT
from tests.deploy.helpers import history, solution

STORED = ROOT / "tests" / "stored"


@pytest.fixture
def old(tmp_path):
    root = shutil.copytree(STORED / "format-1" / "deployment", tmp_path / "old")
    server = folders.ServerFolder.open(root / "server")
    for name in server.sites():
        site = folders.SiteFolder.open(root / "sites" / name)
        server.admit(name, site.make_key())
        choose_data(site, [str(root / "data" / f"{name}.csv")])
    return root


def test_a_site_of_format_1_starts_with_a_notice(old):
    site = folders.SiteFolder.open(old / "sites" / "east")
    assert (str(site.address), site.settings()["format"]) == ("127.0.0.1:39417", 1)
    (notice,) = check_site(site.path)
    assert "no policy.toml" in notice
    assert Policy.read(site.path) == Policy()


def test_a_run_of_format_1_goes_on_from_the_sites_own_state(old, net):
    net.root, net.out = old / "sites", old / "run"
    net.files = {name: old / "data" / f"{name}.csv" for name in ("east", "west")}
    net.nodes = dict(enumerate(net.files, 100))
    stored, earlier = record(net.out), history(net.out)
    options = replace(stored_options(stored), rounds=6)
    order = Order(str(net.out), options, [*net.files], 30, id=stored["deployment"]["id"])
    assert net.carry_out(replace(order, resume=True))[0] == "finished"
    assert "lost" not in [reply.get("fault") for *_, reply in net.sent]
    assert [row["bytes_up"] for row in history(net.out)[:4]] == [r["bytes_up"] for r in earlier]
    np.testing.assert_allclose(solution(net.out), np.load(old / "expected.npy"), atol=1e-12)


def test_folders_of_format_2_open():
    server = folders.ServerFolder.open(STORED / "format-2" / "server")
    assert (server.sites(), server.settings()["secure"]) == (
        {"a": None, "b": None, "c": None},
        True,
    )
    site = folders.SiteFolder.open(STORED / "format-2" / "site")
    assert sorted(offered(site.path)) == ["heart", "lung"]
