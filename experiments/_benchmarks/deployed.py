"""A deployed round over TLS on loopback, masked and plain, and what an idle site takes up."""

import json
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median

from fedroot._errors import FedrootError
from fedroot.data import DataSpec
from fedroot.experiments._benchmarks.harness import Finding, Settings
from fedroot.server import Row, RunOptions, deployment

SITES = 4
_PATIENCE = 300.0
_PROJECT = """\
[project]
name = "echo"
version = "1.0.0"
[tool.flwr.app]
publisher = "benchmark"
components = {serverapp = "echo:server", clientapp = "echo:client"}
"""
_ECHO = """\
import json, pathlib, time
from flwr.app import ConfigRecord, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

client, server = ClientApp(), ServerApp()
client.train()(lambda message, context: Message(message.content, reply_to=message))

@server.main()
def main(grid, context):
    while len(nodes := grid.get_node_ids()) < {nodes}:
        time.sleep(0.2)
    seconds = []
    for k in range({rounds}):
        content, started = RecordDict({{"config": ConfigRecord({{"k": k}})}}), time.perf_counter()
        replies = grid.send_and_receive([Message(content, node, "train") for node in nodes])
        assert all(reply.has_content() for reply in replies)
        seconds.append(time.perf_counter() - started)
    pathlib.Path({path!r}).write_text(json.dumps(seconds))
"""


def deployed(settings: Settings) -> Iterator[Finding]:
    """Rounds of AcFedDR with four sites, beside a Flower app that sends back what it gets."""
    rounds, turns = (4, 1) if settings.quick else (25, 3)
    seconds: dict[bool, list[float]] = {False: [], True: []}
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        files, spec = deployment.site_files(DataSpec("breast-cancer", clients=SITES), scratch)
        options = RunOptions(spec, "acfeddr", fraction=1.0, engine="deployment", timeout=_PATIENCE)
        with deployment.running(files, scratch / "ours") as control:
            site = min((scratch / "ours" / "sites").iterdir())
            idle = _resident_megabytes(site)
            for turn, secure in enumerate([False, True] * turns):
                own = replace(options, rounds=rounds, score_every=rounds, secure=secure)
                order = deployment.Order(str(scratch / str(turn)), own, sorted(files), _PATIENCE)
                seconds[secure].append(_round(control, order))
            working = _resident_megabytes(site)
        stock = _stock_round(scratch, 1 if settings.quick else 6)
    plain, masked = median(seconds[False]), median(seconds[True])
    work = f"a deployed round, {SITES} sites"
    yield Finding(work, f"a stock Flower app takes {stock:.2f} s", plain, "s", most=0.5)
    ratio = masked / plain
    yield Finding(f"{work}, masked", f"{masked:.2f} s", ratio, "× plain", most=1.3)
    yield Finding("an idle site", f"{working:.0f} MB during a run", idle, "MB", most=330)


def _round(control: "deployment.Control", order: "deployment.Order") -> float:
    """The mean seconds from one round to the next as a user sees them, checkpoints included."""
    shown: list[float] = []

    def show(row: Row) -> None:
        shown.append(time.monotonic())

    submission = deployment.Submission(control, order, lambda text: None, show, lambda: False)
    status, message = submission.follow()
    if status != "finished":
        raise FedrootError(f"A measurement failed: {message or status}")
    return (shown[-2] - shown[0]) / (len(shown) - 2)  # The last round is followed by scoring.


def _stock_round(scratch: Path, rounds: int) -> float:
    result = scratch / "stock.json"
    with deployment.running_stock(SITES, scratch / "stock") as control:
        code = _ECHO.format(nodes=SITES, rounds=rounds, path=str(result))
        run = control.start({"pyproject.toml": _PROJECT, "echo.py": code})
        _wait(lambda: control.has_ended(run))
    if not result.exists():
        raise FedrootError("A measurement failed: the stock Flower app did not finish.")
    return median(json.loads(result.read_text()))


def _wait(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise FedrootError("A measurement failed: Flower's processes did not answer.")
        time.sleep(1)


def _resident_megabytes(site: Path) -> float:
    """Of a site's `deploy start` and all below it. Shared pages count in each."""
    listing = subprocess.check_output(["ps", "-eww", "-o", "pid=,ppid=,rss=,args="], text=True)
    processes = [line.split(maxsplit=3) for line in listing.splitlines()]
    own = {pid for pid, _, _, command in processes if str(site) in command}
    own |= {pid for pid, parent, _, _ in processes if parent in own}  # the worker
    return sum(int(kilobytes) for pid, _, kilobytes, _ in processes if pid in own) * 1024 / 1e6
