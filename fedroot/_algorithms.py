"""The built-in strategies: the name that `--strategy` takes, and the class in `strategies`."""

ALGORITHMS = {
    "auto": "Auto",
    "fedog": "FedOG",
    "acfeddr": "AcFedDR",
    "newton": "FedNewton",
    "quasi-newton": "FedQuasiNewton",
    "fedavg": "FedAvg",
    "fedprox": "FedProx",
    "scaffold": "Scaffold",
    "feddr": "FedDR",
}
# Every name that `--strategy` takes. Those that `strategies` lacks are Flower's own classes.
STRATEGY_NAMES = ALGORITHMS | {
    "private-fedavg": "PrivateFedAvg",
    "fedavgm": "FedAvgM",
    "fedadam": "FedAdam",
    "fedyogi": "FedYogi",
    "fedadagrad": "FedAdagrad",
    "fedmedian": "FedMedian",
    "trimmed-mean": "FedTrimmedAvg",
    "krum": "Krum",
}
