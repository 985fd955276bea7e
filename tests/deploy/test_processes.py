"""One SuperLink and two SuperNodes over TLS, shared by all tests here."""

import contextlib
import json
import signal
import subprocess
import sys

import numpy as np
import pytest

from fedroot.server._deploy.hosting.address import free_port
from fedroot.server._deploy.hosting.processes import environment
from tests.deploy.helpers import FEDROOT, WAIT, fedroot, history, record, solution, write_sites
from tests.deploy.hosts import SERVER, Deployment

pytestmark = [pytest.mark.xdist_group("deployment"), pytest.mark.timeout(900)]


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    root = tmp_path_factory.mktemp("deployment")
    with contextlib.ExitStack() as stack:
        yield Deployment(stack, root, write_sites(root / "data", {"east": 60, "west side": 90}))


def simulated(deployment, out, *options):
    data = deployment.root / "data"
    fedroot("run", data, *options, "--fraction", 1, "--engine", "local", "--out", out)
    return out


@pytest.mark.parametrize("strategy", ["fedog", "acfeddr", "fedavg"])
def test_a_short_run_equals_its_simulation(deployment, tmp_path, strategy):
    options = ["--target", "ill", "--l1", 0.01, "--strategy", strategy, "--rounds", 2]
    out = tmp_path / "deployed"
    done = deployment.fedroot("deploy", "submit", deployment.server, *options, "--out", out)
    assert "Answering: east (60 rows), west side (90 rows)." in done.stderr
    assert "round 2/2" in done.stderr
    assert "2 of 2 sites" in done.stderr
    expected = simulated(deployment, tmp_path / "simulated", *options)
    assert np.abs(solution(out)).max() > 1e-3
    np.testing.assert_allclose(solution(out), solution(expected), rtol=0, atol=1e-12)
    assert history(out)[-1]["residual"] == pytest.approx(history(expected)[-1]["residual"])
    assert {path.name for path in out.iterdir()} == {path.name for path in expected.iterdir()}
    assert "west side" in (out / "report.html").read_text()
    assert fedroot("predict", out, deployment.files["east"]).stdout.count("\n") == 61
    assert f"{strategy}." in deployment.log("east")
    assert not any((deployment.server / "flower" / "orders").iterdir())


def test_a_run_outlives_its_command_and_ctrl_c_stops_it(deployment, tmp_path):
    options, out = ["--target", "ill", "--strategy", "newton"], tmp_path / "deployed"
    submit = ["deploy", "submit", deployment.server, *options, "--out", out]
    first = deployment.spawn("submit", SERVER, *FEDROOT, *submit)
    deployment.wait_until_said("submit", "round 0/100")
    first.process.kill()

    second = deployment.spawn("resume", SERVER, *FEDROOT, "resume", out)
    deployment.wait_until_said("resume", "still going")
    deployment.wait_until_said("resume", "/100, residual", times=2)
    second.process.send_signal(signal.SIGINT)
    assert second.process.wait(WAIT) == 130, deployment.log("resume")
    assert record(out)["status"] == "interrupted"

    rounds = history(out)[-1]["round"] + 1
    deployment.fedroot("resume", out, "--rounds", rounds)
    expected = simulated(deployment, tmp_path / "simulated", *options, "--rounds", rounds)
    np.testing.assert_allclose(solution(out), solution(expected), rtol=0, atol=1e-12)


def test_an_unknown_key_is_turned_away_until_it_is_admitted(deployment, tmp_path):
    server, site = deployment.server, tmp_path / "new"
    fedroot("deploy", "add-site", server, "new", "--own-key", "--out", site)
    try:
        fedroot("deploy", "keygen", site)
        start = ["deploy", "start", site, "--data", deployment.files["east"]]
        deployment.spawn("new", "east", *FEDROOT, *start)
        deployment.wait_until_said("new", "turns this key away")
        deployment.wait_until_said(SERVER, "was turned away")
        assert "Connected" not in deployment.log("new")
        fedroot("deploy", "admit", server, "new", site / "site.pub")
        deployment.wait_until_said("new", "Connected")
        assert "new        connected" in deployment.fedroot("deploy", "status", server).stdout
    finally:
        fedroot("deploy", "remove-site", server, "new")
    refusals = deployment.log(SERVER).count("was turned away")
    deployment.wait_until_said(SERVER, "was turned away", times=refusals + 1)
    deployment.started.pop("new").stop()


@pytest.mark.parametrize("security", ["no TLS", "no key"])
def test_a_plain_supernode_is_turned_away(deployment, tmp_path, security):
    authority = deployment.folders["east"] / "ca.crt"
    flags = ["--insecure"] if security == "no TLS" else ["--root-certificates", str(authority)]
    node = ["flower-supernode", "--superlink", deployment.address, "--max-retries", "0", *flags]
    child = deployment.spawn(
        security, "east", *node, "--port", free_port(), env=environment(tmp_path)
    )
    assert child.process.wait(WAIT) == 1
    said = deployment.log(security)
    assert "Failed to initialize the connection" in said
    assert "Connection refused" not in said
    assert "SuperNode ID" not in said


ASK = """
import httpx, ssl, sys
client = httpx.Client(verify=ssl.create_default_context(cafile=sys.argv[1]), trust_env=False)
headers = {"content-type": "application/protobuf"}
for url in sys.argv[2:]:
    print(client.post(url, content=b"", headers=headers, timeout=100).status_code)
"""


def test_the_public_port_takes_no_orders(deployment):
    port = json.loads((deployment.server / "flower" / "running.json").read_text())["port"]
    urls = [
        f"https://127.0.0.1:{port}/v1/control/list-runs",
        f"https://{deployment.address}/v1/control/list-runs",
        f"https://{deployment.address}/v1/runtime/acquire-task",
        f"https://{deployment.address}/v1/fleet/pull-messages",
    ]
    ask = [sys.executable, "-c", ASK, str(deployment.server / "ca.crt"), *urls]
    codes = subprocess.check_output([*deployment.hosts.on(SERVER), *ask], text=True, timeout=WAIT)
    assert codes.split() == ["200", "404", "404", "401"]


def test_a_folder_is_started_once(deployment):
    for folder in (deployment.server, deployment.folders["east"]):
        assert "already started" in deployment.fedroot("deploy", "start", folder, status=2).stderr


def test_a_site_has_no_port_open_to_others(deployment):
    if not deployment.hosts.holders:
        pytest.skip("needs network namespaces")
    deployment.wait_until_said("east", "Connected")
    for host, public in (("east", []), (SERVER, [deployment.address.split(":")[1]])):
        table = subprocess.check_output([*deployment.hosts.on(host), "ss", "-Htln"], text=True)
        listening = [line.split()[3].rpartition(":") for line in table.splitlines()]
        assert bool(listening) == (host == SERVER)  # A site listens nowhere, not even on loopback.
        assert [port for host, _, port in listening if host != "127.0.0.1"] == public
