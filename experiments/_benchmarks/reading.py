"""How the cost of reading, preparing and splitting a file grows with its rows."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse  # noqa: F401  Its import is not to be timed.

from fedroot.data import DataSpec, load
from fedroot.experiments._benchmarks.harness import Finding, Settings, measure, peak_megabytes


def _libsvm(rows: int) -> tuple[str, str]:
    """No header, and rows with 14 ones among 123 columns, as in a9a."""
    random = np.random.default_rng(0)
    columns = (np.sort(random.choice(123, 14, replace=False)) + 1 for _ in range(rows))
    cells = (" ".join(f"{column}:1" for column in row) for row in columns)
    return "", "".join(f"{random.choice([-1, 1])} {row}\n" for row in cells)


def _table(rows: int) -> tuple[str, str]:
    """A header, and rows of ten numbers, five categories and a target."""
    random = np.random.default_rng(0)
    cells = np.column_stack(
        [
            random.normal(50, 10, (rows, 10)).round(1).astype(str),
            random.choice(["mild", "moderate", "severe"], (rows, 5)),
            random.choice(["0", "1"], rows),
        ]
    )
    header = ",".join([*(f"c{column}" for column in range(15)), "target"])
    return f"{header}\n", "".join(",".join(row) + "\n" for row in cells)


def cost(path: str) -> dict[str, float]:
    before, started = peak_megabytes(), time.process_time()
    load(DataSpec(path))
    return {"seconds": time.process_time() - started, "megabytes": peak_megabytes() - before}


def reading(settings: Settings) -> Iterator[Finding]:
    rows = 1000 if settings.quick else 30_000
    for kind, name, make in (("LIBSVM", "rows.svm", _libsvm), ("CSV", "rows.csv", _table)):
        (header, body), costs = make(rows), []
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, name)
            for copies in (1, 10):
                path.write_text(header + body * copies)
                costs.append(measure(cost, path=str(path)))
        few, many = costs
        yield Finding(
            f"reading {10 * rows:,} rows of {kind}, {len(body) / 1e5:.0f} MB",
            f"{many['seconds']:.1f} s and {many['megabytes']:.0f} MB; "
            f"a tenth of them {few['seconds']:.2f} s",
            many["seconds"] / few["seconds"],
            "times the time",
            most=15,
        )
