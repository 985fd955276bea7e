"""Generated site data, the command line as a user calls it, and waiting."""

import subprocess
import sys
import time
from dataclasses import replace

import numpy as np

from fedroot.server._jobs.job import Job
from fedroot.server._jobs.workload import Workload
from fedroot.server._storage.folder import RunFolder

FEDROOT = [sys.executable, "-m", "fedroot"]
WAIT = 400  # seconds; far beyond what a quiet machine needs


def write_sites(folder, sizes):
    """A CSV for each site: unlike means, a text column, empty cells, and labels that overlap."""
    folder.mkdir()
    files = {}
    for seed, (name, rows) in enumerate(sizes.items()):
        rng = np.random.default_rng(seed)
        X = rng.normal(0.5 * seed, 1 + seed, (rows, 3))
        ill = X @ [1, -1, 0.3] + rng.normal(0, 2, rows) > 0
        wards = rng.choice(["north", "south", f"own{seed}"], rows)
        lines = [
            f"{a},{b},{'' if i % 7 == 0 else c},{ward},{'yes' if y else 'no'}"
            for i, ((a, b, c), ward, y) in enumerate(zip(X, wards, ill, strict=True))
        ]
        files[name] = folder / f"{name}.csv"
        files[name].write_text("\n".join(["a,b,c,ward,ill", *lines]) + "\n")
    return files


def fedroot(*arguments, status=0):
    command = [*FEDROOT, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=WAIT)
    assert done.returncode == status, done.stdout + done.stderr
    return done


def wait_for(condition, what):
    deadline = time.monotonic() + WAIT
    while not condition():
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.1)


def history(out):
    return RunFolder(out).read_history()


def solution(out):
    return np.load(out / "solution.npy")


def simulate(options, out):
    options = replace(options, engine="local", timeout=None)
    Job(Workload(options), options).start(out)
    return out
