"""Seeded makers of every built-in operator and resolvent, for the contract tests."""

import numpy as np
from hypothesis import strategies as st
from scipy import sparse

from fedroot import problems, resolvents

seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)
steps = st.floats(-3, 4).map(lambda power: 10.0**power)


def rows(random):
    """Tall or wide, dense or sparse, with empty rows and columns among the sparse."""
    X = random.normal(size=(random.choice([1, 4, 30]), random.choice([1, 5, 14])))
    if random.random() < 0.5:
        return X
    return sparse.csr_array(X * (random.random(X.shape) < 0.25))


def options(random):
    return {
        "l2": random.choice([0, 0.1]),
        "weight": random.uniform(0.1, 3),
        "bias": random.random() < 0.7,
    }


def linear(model, labels, **fixed):
    def make(random):
        X = rows(random)
        return model(X, random.integers(labels, size=X.shape[0]), **options(random), **fixed)

    return make


class Counts:
    """Poisson's loss, as a user would write it."""

    def value(self, z, y):
        return np.exp(z) - y * z

    def derivative(self, z, y):
        return np.exp(z) - y

    def second_derivative(self, z, y):
        return np.exp(z)


class Tube:
    """The loss of support vector regression, which has two kinks."""

    def kinks(self, y):
        return [y - 0.5, y + 0.5]

    def value(self, z, y):
        return np.maximum(np.abs(z - y) - 0.5, 0)

    def derivative(self, z, y):
        return np.sign(z - y) * (np.abs(z - y) > 0.5)


def own(loss):
    def make(random):
        X = rows(random) / 4
        y, weights, offset = random.integers(4, size=(3, X.shape[0]))
        return problems.LinearModel(
            X, y, loss=loss, sample_weight=weights, offset=offset / 4, **options(random)
        )

    return make


def robust(random):
    X = random.normal(size=(3, random.choice([1, 20]), random.choice([2, 9])))
    return problems.RobustLogistic(X, random.integers(2, size=X.shape[1]), **options(random))


def affine(random):
    matrix = random.normal(size=(6, 6))
    return problems.Affine(random.choice([matrix, matrix @ matrix.T]), random.normal(size=6))


def sparse_affine(random):
    matrix = sparse.random_array((8, 8), density=0.3, rng=random)
    return problems.Affine(matrix - matrix.T, random.normal(size=8))


def game(random):
    root = random.normal(size=(3, 3))
    H, b, c = random.normal(size=(3, 4)), random.normal(size=3), random.normal(size=4)
    return problems.QuadraticGame(H, P=root @ root.T, Q=random.choice([0, -0.1]), b=b, c=c)


OPERATORS = {
    "Logistic": linear(problems.Logistic, 2),
    "Softmax": linear(problems.Softmax, 3, classes=4),
    "LeastSquares": linear(problems.LeastSquares, 10),
    "SVM": linear(problems.SVM, 2),
    "Huber": linear(problems.Huber, 2),  # At 0 every error is within delta, so it is steepest.
    "Quantile": linear(problems.Quantile, 10),
    "LinearModel": own(Counts()),
    "LinearModel, kinks": own(Tube()),
    "RobustLogistic": robust,
    "Affine": affine,
    "Affine, sparse": sparse_affine,
    "QuadraticGame": game,
}


def point(G, random):
    """A point of the operator's domain."""
    x = random.normal(size=G.dimension)
    if isinstance(G, problems.RobustLogistic):
        x[-G.versions :] = random.dirichlet(np.ones(G.versions))
    return x


def differences(function, x, spacing=1e-6):
    moves = spacing * np.eye(len(x))
    return np.array([function(x + move) - function(x - move) for move in moves]).T / (2 * spacing)


SIZE = 8
RESOLVENTS = {
    "L1": lambda random: resolvents.L1(random.choice([0, 0.5, 2], SIZE)),
    "SquaredL2": lambda random: resolvents.SquaredL2(random.random()),
    "ElasticNet": lambda random: resolvents.ElasticNet(random.random(), random.random(SIZE)),
    "GroupLasso": lambda random: resolvents.GroupLasso(random.random(3), [[5, 0], [1, 2, 7], [4]]),
    "Box": lambda random: resolvents.Box(-random.random(SIZE), random.choice([0, 1, np.inf], SIZE)),
    "NonNegative": lambda random: resolvents.NonNegative(),
    "Ball": lambda random: resolvents.Ball(5 * random.random(), random.normal(size=SIZE)),
    "Simplex": lambda random: resolvents.Simplex(random.uniform(0.1, 5)),
    "Product": lambda random: resolvents.Product(
        (slice(3), resolvents.Simplex()), ([6, 4], resolvents.L1(random.random()))
    ),
}
