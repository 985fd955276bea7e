"""Clients' data in its many forms, and batches of it."""

from fedroot.pytorch._data.datasets import OnDemand, as_rows, each_client
from fedroot.pytorch._data.rows import Batch, Collate, Placement, Rows, each_leaf, leaves
