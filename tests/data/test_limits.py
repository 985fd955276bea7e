"""Limits, and how memory grows."""

import gzip
import subprocess
import sys

import pytest

from fedroot import InputError
from fedroot.data import _limits as limits
from tests.data.tables import clinic, loaded, text_of, write

TABLE = clinic()


@pytest.mark.parametrize(
    ("kind", "limit"),
    [
        ("rows", 59),
        ("columns", 6),
        ("cells", 419),
        ("features", 10),
        ("categories", 2),
        ("classes", 1),
        ("weights", 21),
        ("bytes", 1000),
    ],
)
def test_each_limit_is_kept(tmp_path, monkeypatch, kind, limit):
    monkeypatch.setitem(limits.LIMITS, kind, limit)
    with pytest.raises(InputError, match=f"{kind}, but the limit is {limit:,}"):
        loaded(tmp_path / "a.csv.gz", gzip.compress(text_of(TABLE).encode()))


def test_an_archive_is_not_unpacked_to_its_end(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SMALL_ARCHIVE", 2**20)
    content = gzip.compress(b"1 1:1\n" * 2**20) * 3 + b"damage that is never reached"
    with pytest.raises(InputError, match="unpacks to over 250 times"):
        loaded(tmp_path / "a.gz", content)


MEASURE = """
import pathlib, re, sys
import scipy.sparse
from fedroot.data import DataSpec, load

def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])

before = peak()
load(DataSpec(sys.argv[1]))
print(peak() - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.parametrize("name", ["a9a", "heart_disease_uci.csv"])
@pytest.mark.slow
def test_ten_times_the_rows_take_ten_times_the_memory(real_data, tmp_path, name):
    lines = (real_data / name).read_bytes().splitlines(keepends=True)
    header, rows = ([], lines) if name == "a9a" else (lines[:1], (lines[1:] * 36)[:32_561])
    costs = []
    for copies in (1, 10):
        path = write(tmp_path / name, b"".join(header + rows * copies))
        output = subprocess.check_output([sys.executable, "-c", MEASURE, path])
        costs.append(float(output))
    assert costs[1] < 12 * costs[0]
