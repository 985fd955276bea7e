"""Split the digits with a partitioner of Flower Datasets, so that each client has two classes.

It needs `pip install flwr-datasets`, and downloads nothing.
"""

import numpy as np
from datasets import Dataset
from flwr_datasets.partitioner import PathologicalPartitioner

from fedroot import solve
from fedroot.data import read
from fedroot.problems import Softmax, federate

CLIENTS = 10
data = read("digits", test_fraction=0.2)

# The partitioner needs only the labels. The column "row" leads back to our arrays.
partitioner = PathologicalPartitioner(
    CLIENTS, "label", num_classes_per_partition=2, class_assignment_mode="deterministic"
)
partitioner.dataset = Dataset.from_dict({"row": range(len(data.y)), "label": data.y})
parts = [np.array(partitioner.load_partition(i)["row"]) for i in range(CLIENTS)]

shards = [(data.X[rows], data.y[rows]) for rows in parts]
operators = federate(Softmax, shards, classes=len(data.classes), l2=1e-2)
x0 = np.zeros(operators[0].dimension)
result = solve(operators, x0, rounds=100, tol=1e-6, engine="local")

weights = result.x.reshape(len(data.classes), -1)  # Each class's bias comes last.
scores = data.X_test @ weights[:, :-1].T + weights[:, -1]
accuracy = np.mean(scores.argmax(axis=1) == data.y_test)
print("classes by client:", *(np.unique(y) for _, y in shards))
print(f"{result.status} in {result.history[-1]['round']} rounds, test accuracy {accuracy:.3f}")
