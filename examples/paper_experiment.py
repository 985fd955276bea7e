"""A paper's experiment. Kill it at any moment and start it again: it goes on where it was."""

import numpy as np
from flwr.serverapp.strategy import FedAdam
from sklearn import datasets, preprocessing

from fedroot import clients, compare, data, messages, problems, strategies


class Exponential:  # Our loss: AdaBoost's, of a row's score z and its label y = ±1.
    value = second_derivative = staticmethod(lambda z, y: np.exp(-y * z))
    derivative = staticmethod(lambda z, y: -y * np.exp(-y * z))


class Gradient(messages.Reply):
    g: np.ndarray


class At(messages.Request[Gradient]):
    x: np.ndarray


class Worker(clients.Client):
    def gradient(self, G, request: At):
        return Gradient(g=G(request.x))


class SignStep(strategies.Rule):  # Our algorithm: a step along the sign of the cohort's gradient.
    x: np.ndarray
    lr: float

    def request(self, federation):
        return At(x=self.x)

    def update(self, total, count, federation):
        self.x = self.x - self.lr / np.sqrt(federation.round) * np.sign(total.g)


class SignSGD(strategies.Strategy):
    client, lr = Worker, 0.05

    def begin(self, x0, federation):
        return SignStep(x=x0, lr=self.lr)


X, y = datasets.load_breast_cancer(return_X_y=True)
X, y = preprocessing.scale(X), 2 * y - 1
shards = [(X[rows], y[rows]) for rows in data.partition(y, 20, "dirichlet:0.3", seed=0)]
comparison = compare(
    problems.federate(problems.LinearModel, shards, loss=Exponential(), l2=0.01),
    np.zeros(31),
    [SignSGD(), strategies.AcFedDR(), strategies.FedAvg(), FedAdam(eta_l=0.01, fraction_train=0.2)],
    evaluate=lambda x: {"accuracy": np.mean((X @ x[:-1] + x[-1] > 0) == (y > 0))},
    repeats=3, engine="local", out="runs/paper", resume=True,
)  # fmt: skip
print(comparison, f"The report is {comparison.report}.", sep="\n")
