"""The built-in strategies: the name that `--strategy` takes, and the class in `strategies`."""

ALGORITHMS = {
    "auto": "Auto",
    "fedog": "FedOG",
    "acfeddr": "AcFedDR",
    "newton": "FedNewton",
    "fedavg": "FedAvg",
    "fedprox": "FedProx",
    "scaffold": "Scaffold",
    "feddr": "FedDR",
}
