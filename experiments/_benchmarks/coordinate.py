"""What a step of a block-coordinate method costs."""

import time
import timeit
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from fedroot.coordinate import ARCOG, RCOG, solve
from fedroot.experiments._benchmarks.harness import Finding, Settings, measure
from fedroot.problems import Affine

_BLOCKS = 50


def coordinate(settings: Settings) -> Iterator[Finding]:
    size, passes = 2000, 10 if settings.quick else 50
    for name in ("RCOG", "ARCOG"):
        cost = measure(evaluations_per_pass, name=name, size=size, passes=passes)
        work = f"{name}, a pass over {_BLOCKS} blocks of a dense matrix of order {size:,}"
        yield Finding(work, f"{cost:.1f} evaluations of G", cost, "× one evaluation", most=5)
    sizes = (5_000, 20_000 if settings.quick else 200_000)
    small, large = (measure(seconds_per_sparse_step, size=each) for each in sizes)
    yield Finding(
        f"ARCOG, a step on a sparse matrix of order {sizes[1]:,} and of order {sizes[0]:,}",
        f"{1e6 * large:.0f} µs and {1e6 * small:.0f} µs",
        large / small,
        "× the time",
        most=4,
    )


def evaluations_per_pass(name: str, size: int, passes: int) -> float:
    method = RCOG(eta=1e-3, gamma=0.9) if name == "RCOG" else ARCOG(omega=1e-3)
    matrix = np.random.default_rng(0).standard_normal((size, size)) / 100 + np.eye(size)
    operator, x0 = Affine(matrix, 1.0), np.zeros(size)
    run = timeit.Timer(
        lambda: solve(operator, x0, method, blocks=_BLOCKS, passes=passes), timer=time.thread_time
    )
    evaluation = timeit.Timer(lambda: operator(x0), timer=time.thread_time)
    return min(run.repeat(5, 1)) / min(evaluation.repeat(5, passes))


def seconds_per_sparse_step(size: int) -> float:
    matrix = sparse.diags_array([-1.0, 3.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    blocks, ends = size // 100, []
    solve(
        Affine(matrix, 1.0),
        np.zeros(size),
        ARCOG(omega=0.1 / blocks),
        blocks=blocks,
        passes=6,
        callback=lambda *_: ends.append(time.thread_time()),
    )
    return float(np.diff(ends).min() / blocks)
