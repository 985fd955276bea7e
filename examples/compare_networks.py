"""FedAvg, SCAFFOLD, AcFedDR and FedOG on the task of lora.py or cnn.py, each tuned alike.

    python examples/compare_networks.py lora NEWS.csv
    python examples/compare_networks.py cnn [IMAGES]

Further options go to that example. Each strategy has one step size to tune. It is moved by factors
of 3 for as long as that helps on one half of the held-out rows, and the other half is reported.
"""

import argparse
import importlib
import time

from fedroot import solve
from fedroot.strategies import AcFedDR, FedAvg, FedOG, Scaffold

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("example", choices=["lora", "cnn"])
parser.add_argument("--tries", type=int, default=6, help="the most runs for each strategy")
parser.add_argument("--only", choices=["FedAvg", "SCAFFOLD", "AcFedDR", "FedOG"])
own, rest = parser.parse_known_args()
example = importlib.import_module(own.example)
options = example.parser.parse_args(rest)
task = example.Task(options)
common = {"fraction_train": example.FRACTION, "seed": options.seed}


def local_steps(kind):
    return lambda lr: (task.operators(lr), kind(epochs=1, batch_size=example.BATCH_SIZE, **common))


def acfeddr(beta):
    """Its resolvent takes one epoch of the example's optimiser, as the baselines' rounds do."""
    steps = {"resolvent_epochs": 1, "resolvent_batch_size": example.BATCH_SIZE}
    strategy = AcFedDR(beta=beta, omega=beta * example.FRACTION, r=12, **common)
    return task.operators(example.LR, **steps), strategy


def fedog(lam):
    """It takes no local steps, and so no optimiser."""
    return task.operators(None), FedOG(lam=lam, **common)


CONTENDERS = {
    "FedAvg": ("lr", example.LR, local_steps(FedAvg)),
    "SCAFFOLD": ("lr", example.LR, local_steps(Scaffold)),
    "AcFedDR": ("beta", 3.0, acfeddr),
    "FedOG": ("lam", 0.03, fedog),
}


def trial(operators, strategy):
    """The accuracy on each half of the held-out rows, and the last row of the history."""
    rounds = options.rounds
    result = solve(operators, task.x0, strategy, rounds=rounds, engine="local", score_every=rounds)
    correct = task.correct(result) & (result.status != "diverged")
    return correct[::2].mean(), correct[1::2].mean(), result.history[-1]


def tune(first, make):
    """The trials by their power of 3, until the best has a worse one on either side."""
    trials, waiting = {}, [0]
    while waiting and len(trials) < own.tries:
        trials[waiting[0]] = trial(*make(first * 3.0 ** waiting[0]))
        best = max(trials, key=lambda power: trials[power][0])
        waiting = [power for power in (best + 1, best - 1) if power not in trials]
    return best, trials


for name, (parameter, first, make) in CONTENDERS.items():
    if own.only not in (None, name):
        continue
    best, trials = tune(first, make)
    _, accuracy, row = trials[best]
    tried = ", ".join(f"{first * 3.0**k:.2g}: {trials[k][0]:.1%}" for k in sorted(trials))
    print(
        f"{name:9} {accuracy:6.1%} with {parameter}={first * 3.0**best:.2g}, "
        f"{(row['bytes_up'] + row['bytes_down']) / 1e6:.1f} MB, {row['seconds']:.1f} s "
        f"(tuned on {tried})",
        flush=True,
    )
print(f"That took {time.process_time():.0f} s of CPU time.")
