"""Writes the samples of the current run-folder format: `python -m tests.stored.samples`.

It writes only those that are missing. Once a format is released, its samples must not change.
"""

import contextlib
import json
import shutil
from pathlib import Path

import numpy as np

from fedroot import compare, solve
from fedroot.server._storage.folder import FORMAT
from fedroot.strategies import AcFedDR, FedOG
from tests.command import fedroot

HERE = Path(__file__).resolve().parent
EARLY, LATE = 8, 40
STRATEGIES = ("acfeddr", "fedog", "feddr", "newton", "quasi-newton", "scaffold", "fedadam")
RUNS = {name: ("--strategy", name) for name in STRATEGIES}
RUNS["masked"] = ("--strategy", "acfeddr", "--secure")
RUNS["private-fedavg"] = ("--strategy", "private-fedavg", "--set", "noise_seed=0")


def from_python(folder, rounds):
    """A run and a tuned comparison, which go on if `folder` holds them. Returns their answers."""
    operators = [lambda x, a=a: a * (x - [a, 1]) for a in range(1, 6)]
    options = {"rounds": rounds, "engine": "local", "resume": True}
    options["evaluate"] = lambda x: {"first, of two": x[0]}
    alone = solve(operators, np.zeros(2), AcFedDR(), out=folder / "run", **options)
    options |= {"repeats": 2, "tune": True, "trials": 3, "out": folder / "comparison"}
    compared = compare(operators, np.zeros(2), {"our method": FedOG()}, **options)
    return np.array([result.x for result in (alone, *compared.results["our method"])])


def succeed(*arguments):
    assert fedroot(*arguments) == 0


def write(folder):
    shutil.copy(HERE / "format-1" / "rows.csv", folder)
    data = "rows.csv", "--target", "outcome", "--site-column", "site", "--l1", 0.01
    later = folder / "later"
    missing = [name for name in (*RUNS, "python") if not (folder / name).exists()]
    for name in missing:
        if name == "python":
            from_python(folder / name, EARLY)
            shutil.copytree(folder / name, later)
            np.save(folder / name / "expected.npy", from_python(later, LATE))
        else:
            succeed("run", *data, *RUNS[name], "--engine=local", "--rounds", EARLY, "--out", name)
            succeed("predict", name, "rows.csv", "--out", f"{name}/predictions.csv")
            shutil.copytree(name, later)
            succeed("resume", later, "--rounds", LATE)
            shutil.copy(later / "solution.npy", folder / name / "expected.npy")
        shutil.rmtree(later)
        for path in list((folder / name).rglob("run.json")):
            record = json.loads(path.read_text()) | {"directory": "."}
            path.write_text(json.dumps(record, indent=2) + "\n")
        for page in list((folder / name).rglob("report.html")):
            page.unlink()
            shutil.rmtree(page.parent / "plots")


if __name__ == "__main__":
    with contextlib.chdir(HERE / f"format-{FORMAT}"):
        write(Path.cwd())
