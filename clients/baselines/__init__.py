"""The client halves of the methods that take local steps."""

from fedroot.clients.baselines.fedavg import FedAvgClient
from fedroot.clients.baselines.scaffold import ScaffoldClient
