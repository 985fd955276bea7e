"""Model fitting against a bare loop and against scikit-learn, and with very many features."""

import time
from collections.abc import Iterator, Sequence
from statistics import median
from typing import Any

import numpy as np

from fedroot._errors import FedrootError
from fedroot._types import Array
from fedroot.data import DataSpec
from fedroot.experiments._benchmarks.harness import Finding, Settings, measure, peak_megabytes
from fedroot.experiments._benchmarks.rounds import timed_rounds
from fedroot.problems import Logistic, federate
from fedroot.server import RunOptions, Workload, open_engine, solve
from fedroot.strategies import AcFedDR, Auto, Strategy

_BETA, _OMEGA, _R = 1e4, 3800.0, 3.1


def _workload(source: str, **options: Any) -> Workload:
    """Loaded anew for each repeat, so that none profits from an earlier one's caches."""
    return Workload(RunOptions(DataSpec(source, clients=20, scale="unit-rows"), **options))


def _source(settings: Settings) -> str:
    return "breast-cancer" if settings.quick else "a9a"


def _unscored(operators: Sequence[Any], x0: Array, strategy: Strategy, rounds: int) -> Array:
    """A whole local run but for the scoring, which could also warm the operators' caches."""
    return timed_rounds(strategy, x0, len(operators), rounds, open_engine("local", operators))[1]


def _bare_acfeddr(G: Sequence[Any], x0: Array, cohorts: list[list[int]]) -> Array:
    """AcFedDR as one would write it for one machine: no messages, checks or state to commit."""
    n = len(G)
    u, w, y = np.tile(x0, (n, 1)), np.zeros((n, x0.size)), np.tile(x0, (n, 1))
    u_hat = u_hat_before = x0
    hints: list[dict[str, Any]] = [{} for _ in G]
    for k, cohort in enumerate(cohorts):
        step = k / (k + _R + 2) * w
        for i in cohort:
            y[i] = G[i]._resolvent_with(2 * u_hat - u[i], _BETA, y[i], hints[i])
            g = u_hat - y[i]
            if k:
                before = G[i]._resolvent_with(2 * u_hat_before - u[i] + w[i], _BETA, y[i], hints[i])
                g = g - k / (k + _R) * (u_hat_before - before)
            step[i] -= _OMEGA * (k + _R) / (k + _R + 2) / (_BETA * len(cohort) / n) * g
        u, w = u + step, step
        u_hat_before, u_hat = u_hat, u.mean(axis=0)
    return u_hat


def against_bare_loop(source: str, repeats: int) -> list[float]:
    ours, bare = [], []
    for _ in range(repeats):
        load = _workload(source, l2=0.0)
        strategy = AcFedDR(beta=_BETA, omega=_OMEGA, r=_R)
        started = time.perf_counter()
        found = _unscored(load.operators, load.model.x0, strategy, 50)
        ours.append(time.perf_counter() - started)
        sampler = strategy._sampler(len(load.operators))
        cohorts = [sampler.cohort(k + 1) for k in range(50)]
        load = _workload(source, l2=0.0)
        started = time.perf_counter()
        x = _bare_acfeddr(load.operators, load.model.x0, cohorts)
        bare.append(time.perf_counter() - started)
        if not np.allclose(x, found, rtol=1e-6, atol=1e-6):
            raise FedrootError("The bare loop and AcFedDR disagree.")
    return [median(ours), median(bare)]


def bare_loop(settings: Settings) -> Iterator[Finding]:
    source = _source(settings)
    ours, bare = measure(against_bare_loop, source=source, repeats=1 if settings.quick else 5)
    yield Finding(
        f"50 rounds of AcFedDR on {source}, local",
        f"{ours:.2f} s; a bare NumPy loop {bare:.2f} s",
        ours / bare,
        "times the time",
        most=1.3,
    )


def against_pooled(source: str, repeats: int) -> list[float]:
    """scikit-learn gets the fewest iterations that suffice, and the faster of its two formats."""
    from scipy.sparse import csr_array, vstack
    from sklearn.linear_model import LogisticRegression

    load = _workload(source)
    X = vstack([csr_array(shard.X) for shard in load.data.shards], format="csr")
    y = np.concatenate([shard.y for shard in load.data.shards])

    def gradient(x: Array) -> float:
        return float(np.linalg.norm(np.mean([G(x) for G in load.operators], axis=0)))

    def fit(rows: Any, iterations: int) -> tuple[float, float]:
        model = LogisticRegression(solver="newton-cholesky", tol=0, max_iter=iterations)
        started = time.perf_counter()
        model.fit(rows, y)
        seconds = time.perf_counter() - started
        return seconds, gradient(np.append(model.coef_, model.intercept_)) / gradient(load.model.x0)

    iterations = next(count for count in range(1, 100) if fit(X, count)[1] <= 1e-6)
    formats, times = (X, X.toarray()), []
    result = solve(load.operators, load.model.x0, Auto(), tol=1e-6, engine="local")
    if result.status != "converged":
        raise FedrootError("auto did not reach 1e-6.")
    for _ in range(repeats):
        started = time.perf_counter()
        operators = federate(Logistic, [(s.X, s.y) for s in load.data.shards], l2=1 / len(y))
        x = _unscored(operators, load.model.x0, Auto(), len(result.cohorts))
        times.append([time.perf_counter() - started, *(fit(f, iterations)[0] for f in formats)])
        if not np.allclose(x, result.x):
            raise FedrootError("The timed run differs from the scored one.")
    ours, *theirs = np.median(times, axis=0).tolist()
    return [ours, min(theirs)]


def pooled(settings: Settings) -> Iterator[Finding]:
    source = _source(settings)
    ours, theirs = measure(against_pooled, source=source, repeats=1 if settings.quick else 7)
    yield Finding(
        f"auto to 1e-6 on {source}, local",
        f"{ours:.3f} s; newton-cholesky on the pooled rows {theirs:.3f} s",
        ours / theirs,
        "times the time",
        most=2,
    )


def wide_logistic(features: int, clients: int, rounds: int) -> dict[str, Any]:
    from scipy.sparse import random_array

    rng = np.random.default_rng(0)
    truth, data = rng.normal(size=features), []
    for _ in range(clients):
        X = random_array((500, features), density=50 / features, format="csr", rng=rng)
        data.append((X, (X @ truth + rng.logistic(size=500) > 0).astype(int)))
    operators = federate(Logistic, data, l2=1 / (500 * clients))
    x0 = np.zeros(features + 1)
    result = solve(operators, x0, rounds=rounds, tol=1e-6, engine="local", score_every=5)
    return {**result.history[-1], "strategy": result.strategy, "megabytes": peak_megabytes()}


def sparse(settings: Settings) -> Iterator[Finding]:
    clients, rounds = (5, 3) if settings.quick else (100, 200)
    found = measure(wide_logistic, features=100_000, clients=clients, rounds=rounds)
    yield Finding(
        f"sparse logistic, 100,000 features, {clients} clients of 500 rows",
        f"{found['strategy']}: residual {found['residual']:.0e} after {found['round']} rounds, "
        f"{found['seconds']:.0f} s",
        found["megabytes"],
        "MB",
        most=2000,
    )
