"""Convex problems as users write them, with kinks and flat stretches, and a survey of `auto`.

python -m tests.strategies.rough 60
"""

import sys
from dataclasses import dataclass

import numpy as np

from fedroot import solve
from fedroot.resolvents import L1, Box
from fedroot.strategies import Auto

KINDS = ("huber", "quantile", "hinge", "squared hinge", "insensitive", "poisson")


class WithJacobian:
    def __init__(self, function, jacobian):
        self.function, self.jacobian = function, jacobian

    def __call__(self, x):
        return self.function(x)


@dataclass
class Rough:
    """The mean loss of the scores A x, plus a ridge, and perhaps L1 or bounds on the weights."""

    kind: str
    A: np.ndarray
    y: np.ndarray
    width: float = 1.0  # Huber's δ, the quantile, or the insensitive zone.
    l2: float = 0.0
    l1: float = 0.0
    positive: bool = False
    jacobian: bool = False
    clients: int = 10

    def slope(self, z, y):
        r, width = z - y, self.width
        return {
            "huber": lambda: np.clip(r, -width, width),
            "quantile": lambda: (r > 0) - width,
            "hinge": lambda: -y * (y * z < 1),
            "squared hinge": lambda: -y * np.maximum(1 - y * z, 0),
            "insensitive": lambda: np.sign(r) * (np.abs(r) > width),
            "poisson": lambda: np.exp(z) - y,
        }[self.kind]()

    def bend(self, z, y):
        if self.kind == "poisson":
            return np.exp(z)
        huber, squared = self.kind == "huber", self.kind == "squared hinge"
        return 1.0 * (huber * (np.abs(z - y) < self.width) + squared * (y * z < 1))

    def operators(self):
        share, ridge = self.clients / len(self.y), self.l2 * self.weights

        def client(A, y):
            def G(x):
                return share * A.T @ self.slope(A @ x, y) + ridge * x

            def jacobian(x):
                return share * A.T * self.bend(A @ x, y) @ A + np.diag(ridge)

            return WithJacobian(G, jacobian) if self.jacobian else G

        parts = np.array_split(np.argsort(self.y, kind="stable"), self.clients)
        return [client(self.A[rows], self.y[rows]) for rows in parts]

    @property
    def weights(self):
        return np.append(np.ones(self.A.shape[1] - 1), 0.0)

    def solve(self, rounds, kind=Auto, tol=None, dropout=0.0, **options):
        T = L1(self.l1 * self.weights) if self.l1 else None
        T = Box(np.where(self.weights, 0.0, -np.inf)) if self.positive else T
        settings = {"rounds": rounds, "tol": tol, "dropout": dropout, "engine": "local"}
        return solve(self.operators(), 0 * self.weights, kind(resolvent=T, **options), **settings)

    def excess(self, x):
        """How far the objective at x is above CVXPY's minimum, relative to that."""
        import cvxpy as cp

        sizes, y, width = np.abs(self.A).max(axis=0), self.y, self.width
        unit = 1.0 if self.kind == "poisson" else np.abs(y).mean()
        u = cp.Variable(len(sizes))
        w, z = cp.multiply(unit * self.weights / sizes, u), unit * (self.A / sizes) @ u
        losses = {
            "huber": lambda: unit**2 * cp.huber((z - y) / unit, width / unit) / 2,
            "quantile": lambda: cp.maximum((1 - width) * (z - y), width * (y - z)),
            "hinge": lambda: cp.pos(1 - cp.multiply(y, z)),
            "squared hinge": lambda: cp.square(cp.pos(1 - cp.multiply(y, z))) / 2,
            "insensitive": lambda: cp.pos(cp.abs(z - y) - width),
            "poisson": lambda: cp.exp(z) - cp.multiply(y, z),
        }[self.kind]()
        objective = cp.mean(losses) + self.l2 / 2 * cp.sum_squares(w) + self.l1 * cp.norm1(w)
        u.value = x * sizes / unit
        reached = objective.value
        scaled = cp.Minimize(objective / abs(reached))
        cp.Problem(scaled, [u[:-1] >= 0] if self.positive else []).solve(solver="CLARABEL")
        return (reached - objective.value) / abs(objective.value)


def generated(seed):
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    rows, features = int(random.integers(100, 500)), int(random.integers(3, 13))
    X = random.normal(size=(rows, features)) + random.normal(size=(rows, 1))
    z = X @ random.normal(size=features) / np.sqrt(features)
    unit, width, l2 = 10 ** random.uniform(-2, 5), 1.0, 0.0
    if "hinge" in kind:
        y, l2, unit = np.sign(z + 0.5 * random.normal(size=rows)), 10 ** random.uniform(-4, -1), 1
    elif kind == "poisson":
        y, unit = random.poisson(np.exp(z / 2 + random.uniform(0, 8))).astype(float), 1
    else:
        y = unit * (z + random.standard_t(2, rows) + random.choice([0, 20]))
        width = unit * 10 ** random.uniform(-4, 0)
        width = random.choice([0.05, 0.5, 0.9]) if kind == "quantile" else width
    if random.random() < 0.5:
        X = (X + 3) * random.permutation(np.logspace(-2, 3, features))
    extra = random.choice(["", "", "l1", "positive"])
    return Rough(
        kind,
        np.column_stack([X, np.ones(rows)]),
        y,
        width,
        l2=l2,
        l1=0.01 * (extra == "l1") * (width if kind == "huber" else 1),
        positive=extra == "positive",
        jacobian=random.random() < 0.5,
        clients=int(random.choice([5, 10])),
    )


def survey(seeds, rounds=200, **options):
    excesses = []
    for seed in seeds:
        case = generated(seed)
        result = case.solve(rounds, tol=1e-10, **options)
        excesses.append(case.excess(result.x))
        change = result.reason.partition(". ")[2][:42]
        print(seed, case.kind, result.status, len(result.cohorts), f"{excesses[-1]:.0e}", change)
    for level in 1e-6, 1e-4, 1e-2:
        print(f"{sum(e <= level for e in excesses)} of {len(excesses)} are within {level:g}")


if __name__ == "__main__":
    survey(range(int(sys.argv[1])))
