"""The methods that take local steps: FedAvg, FedProx and SCAFFOLD."""

from fedroot.strategies.baselines.fedavg import FedAvg
from fedroot.strategies.baselines.fedprox import FedProx
from fedroot.strategies.baselines.scaffold import Scaffold
