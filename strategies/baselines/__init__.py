"""The methods that take local steps: FedAvg, FedProx and SCAFFOLD."""

from fedroot.strategies.baselines.fedavg import FedAvg, FedAvgRule, LocalStrategy
from fedroot.strategies.baselines.fedprox import FedProx
from fedroot.strategies.baselines.model_rounds import ModelRounds
from fedroot.strategies.baselines.private import PrivateFedAvg
from fedroot.strategies.baselines.scaffold import Scaffold
from fedroot.strategies.baselines.survey import Findings
