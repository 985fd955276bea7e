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
from tests.command import fedroot as here
from tests.command import record
from tests.deploy.helpers import FEDROOT, WAIT, history, solution, write_sites
from tests.deploy.hosts import SERVER, Deployment

pytestmark = [pytest.mark.xdist_group("deployment"), pytest.mark.timeout(900)]


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    root = tmp_path_factory.mktemp("deployment")
    with contextlib.ExitStack() as stack:
        yield Deployment(stack, root, write_sites(root / "data", {"east": 60, "west side": 90}))


def simulated(deployment, out, *options):
    data = deployment.root / "data"
    assert here("run", data, *options, "--fraction", 1, "--engine", "local", "--out", out) == 0
    return out


def test_a_short_run_equals_its_simulation(deployment, tmp_path, capsys):
    options = ["--target", "ill", "--l1", 0.01, "--strategy", "fedog", "--rounds", 2]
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
    capsys.readouterr()
    assert here("predict", out, deployment.files["east"]) == 0
    assert capsys.readouterr().out.count("\n") == 61
    assert "Round 2, FedOG" in deployment.log("east")
    assert not any((deployment.server / "flower" / "orders").iterdir())


@pytest.mark.slow
def test_a_run_outlives_its_command_until_it_is_cancelled(deployment, tmp_path, capsys):
    options, out = ["--target", "ill", "--strategy", "fedavg"], tmp_path / "deployed"
    submit = ["deploy", "submit", deployment.server, *options, "--rounds", 9999, "--out", out]
    first = deployment.spawn("submit", SERVER, *FEDROOT, *submit)
    deployment.wait_until_said("submit", "round 0/9999")
    first.process.kill()
    refusal = deployment.fedroot(*submit, "--overwrite", status=2).stderr
    assert "Another process is running" in refusal

    second = deployment.spawn("resume", SERVER, *FEDROOT, "resume", out)
    deployment.wait_until_said("resume", "still going")
    deployment.wait_until_said("resume", "/9999, ")
    assert here("deploy", "runs", deployment.server) == 0
    assert "running" in capsys.readouterr().out.splitlines()[-1]
    assert here("deploy", "cancel", deployment.server, out) == 0
    assert second.process.wait(WAIT) == 130, deployment.log("resume")
    assert record(out)["status"] == "interrupted"

    rounds = history(out)[-1]["round"] + 1
    assert f"after round {rounds - 1}." in capsys.readouterr().out
    deployment.fedroot("resume", out, "--rounds", rounds)
    expected = simulated(deployment, tmp_path / "simulated", *options, "--rounds", rounds)
    np.testing.assert_allclose(solution(out), solution(expected), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_a_comparison_equals_its_simulation_and_survives_a_refusal(deployment, tmp_path):
    options = ["--target", "ill", "--strategies", "acfeddr,fedavg", "--rounds", 3]
    out, expected = tmp_path / "deployed", tmp_path / "simulated"
    compare = ["deploy", "compare", deployment.server, *options, "--out", out]
    table = deployment.fedroot(*compare).stdout
    assert [line.split()[0] for line in table.splitlines()] == ["strategy", "acfeddr", "fedavg"]
    refusal = deployment.fedroot(*compare, "--overwrite", "--drop", "nothing", status=2).stderr
    assert "no column 'nothing'" in refusal
    assert (
        "other sites or data"
        in deployment.fedroot(*compare, "--resume", "--drop", "a", status=2).stderr
    )
    simulation = ["--fraction", 1, "--engine", "local", "--out", expected]
    assert here("compare", deployment.root / "data", *options, *simulation) == 0
    assert {path.name for path in out.iterdir()} == {path.name for path in expected.iterdir()}
    for name in ("acfeddr", "fedavg"):
        np.testing.assert_allclose(solution(out / name), solution(expected / name), atol=1e-12)


# An app whose ClientApp would leave a file behind, if a site so much as imported it.
FOREIGN_CLIENT = """
open({path!r}, "w").close()
from flwr.clientapp import ClientApp
app = ClientApp()
"""
FOREIGN_MAIN = """
    replies = delivery.deliver([Message(RecordDict(), n, "train") for n in nodes], 300, ignore)
    found = [reply.error.reason for reply in replies]
"""


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("tests/foreign", "runs only what it has installed"),
        pytest.param("fedroot/fedroot", "KeyError", marks=pytest.mark.slow),  # Ours got it.
    ],
)
def test_a_site_never_loads_the_code_that_an_app_brings(deployment, tmp_path, name, said):
    trace = tmp_path / "loaded"
    reasons = deployment.run_app(name, FOREIGN_MAIN, FOREIGN_CLIENT.format(path=str(trace)))
    assert [said in reason for reason in reasons] == [True, True]
    assert not trace.exists()
    assert not list(deployment.folders["east"].rglob("*.py"))
    if name == "tests/foreign":
        deployment.wait_until_said("east", "Refused a request of the Flower app 'tests/foreign'")


UNANSWERED_MAIN = """
    from flwr.proto.message_pb2 import PullObjectRequest
    sent = [Message(RecordDict(), node, "train") for node in nodes]
    found = [len(delivery.deliver(sent, 0.1, ignore))]
    for message in sent:
        request = PullObjectRequest(object_id=message.object_id, run_id=context.run_id)
        request.node.CopyFrom(grid.node)
        found.append(grid._runtime_client.PullObject(request).object_found)
"""


@pytest.mark.slow
def test_the_superlink_keeps_no_request_that_went_unanswered(deployment):
    with deployment.frozen("east"), deployment.frozen("west side"):
        assert deployment.run_app("tests/unanswered", UNANSWERED_MAIN) == [0, False, False]


# A SuperNode that announces its first reply, and dies before it has sent the content.
DYING = """
import os, pathlib, sys
from flwr.supernode import start_client_internal as loop
from fedroot.server._deploy.hosting import node
loop.push_object_contents_from_iterable = lambda *_, **__: os._exit(9)
node.main(node.SiteFolder.open(pathlib.Path(sys.argv[1])))
"""


@pytest.mark.slow
def test_a_site_that_dies_in_mid_upload_holds_up_neither_ctrl_c_nor_the_run(deployment, tmp_path):
    submit = [*FEDROOT, "deploy", "submit", deployment.server, "--target", "ill", "--rounds", 0]
    submit += ["--timeout", 10 * WAIT, "--out", tmp_path / "out"]
    deployment.started["east"].stop()

    def submit_to_a_dying_site():
        dying = deployment.spawn(
            "dying", "east", sys.executable, "-c", DYING, deployment.folders["east"]
        )
        command = deployment.spawn("submit", SERVER, *submit).process
        assert dying.process.wait(WAIT) == 9, deployment.log("dying")
        return command

    try:
        command = submit_to_a_dying_site()
        command.send_signal(signal.SIGINT)
        assert command.wait(100) == 130  # Flower would wait 180 s for the rest of the reply.
        assert "Nothing was written" in deployment.log("submit")
        assert not (tmp_path / "out").exists()
        command = submit_to_a_dying_site()
    finally:
        deployment.start("east")
    assert command.wait(WAIT) == 0, deployment.log("submit")


@pytest.mark.slow
def test_an_unknown_key_is_turned_away_until_it_is_admitted(deployment, tmp_path):
    server, site = deployment.server, tmp_path / "new"
    assert here("deploy", "add-site", server, "new", "--own-key", "--out", site) == 0
    try:
        assert here("deploy", "keygen", site) == 0
        start = ["deploy", "start", site, "--data", deployment.files["east"]]
        deployment.spawn("new", "east", *FEDROOT, *start)
        deployment.wait_until_said("new", "turns this key away")
        deployment.wait_until_said(SERVER, "was turned away")
        assert "Connected" not in deployment.log("new")
        assert here("deploy", "admit", server, "new", site / "site.pub") == 0
        deployment.wait_until_said("new", "Connected")
        assert "new        connected" in deployment.fedroot("deploy", "status", server).stdout
    finally:
        here("deploy", "remove-site", server, "new")
    refusals = deployment.log(SERVER).count("was turned away")
    deployment.wait_until_said(SERVER, "was turned away", times=refusals + 1)
    deployment.started.pop("new").stop()


@pytest.mark.slow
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


def test_a_folder_is_started_once(deployment, capsys):
    for folder in (deployment.server, deployment.folders["east"]):
        assert here("deploy", "start", folder) == 2
        assert "already started" in capsys.readouterr().err


def test_a_site_has_no_port_open_to_others(deployment):
    if not deployment.hosts.holders:
        pytest.skip("needs network namespaces")
    deployment.wait_until_said("east", "Connected")
    for host, public in (("east", []), (SERVER, [deployment.address.split(":")[1]])):
        table = subprocess.check_output([*deployment.hosts.on(host), "ss", "-Htln"], text=True)
        listening = [line.split()[3].rpartition(":") for line in table.splitlines()]
        assert bool(listening) == (host == SERVER)  # A site listens nowhere, not even on loopback.
        assert [port for host, _, port in listening if host != "127.0.0.1"] == public
